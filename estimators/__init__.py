"""Clocks, ranges and positions from a log and its site, with their uncertainty and their bounds."""

from typing import TYPE_CHECKING

from sim.utilities.lazy import on_first_use

if TYPE_CHECKING:
    from estimators import formulas
    from estimators.methods import bound, estimate
    from estimators.model.measurement import Measurement, Parameter
    from estimators.model.observations import UndeterminedError
    from estimators.result import Estimate
    from estimators.tools.calibration import calibrate
    from estimators.tools.clocks import Synchronisation
    from estimators.tools.design.optimiser import optimise_schedule
    from estimators.tools.design.plans import bound_map, schedule_bound
    from estimators.tools.exchanges import exchange_ranges, listener_differences
    from estimators.tools.stability import adev, mtie, tdev
    from estimators.tools.synchronising import sync
    from estimators.tracking.live import Tracker
    from estimators.tracking.recorded import track, track_bound, track_residuals

__all__ = [
    "Estimate",
    "Measurement",
    "Parameter",
    "Synchronisation",
    "Tracker",
    "UndeterminedError",
    "adev",
    "bound",
    "bound_map",
    "calibrate",
    "estimate",
    "exchange_ranges",
    "formulas",
    "listener_differences",
    "mtie",
    "optimise_schedule",
    "schedule_bound",
    "sync",
    "tdev",
    "track",
    "track_bound",
    "track_residuals",
]
_HOMES = {
    "methods": "bound estimate",
    "model.measurement": "Measurement Parameter",
    "model.observations": "UndeterminedError",
    "result": "Estimate",
    "tools.calibration": "calibrate",
    "tools.design.optimiser": "optimise_schedule",
    "tools.design.plans": "bound_map schedule_bound",
    "tools.exchanges": "exchange_ranges listener_differences",
    "tools.stability": "adev mtie tdev",
    "tools.clocks": "Synchronisation",
    "tools.synchronising": "sync",
    "tracking.live": "Tracker",
    "tracking.recorded": "track track_bound track_residuals",
}

if not TYPE_CHECKING:
    __getattr__, __dir__ = on_first_use(globals(), _HOMES)
