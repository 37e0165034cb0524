"""The estimators on the public logs in ../shared/data."""

from functools import partial

import numpy as np

from tests.benchmarks.measure import Figure, timed
from tests.real import figures as measured
from tests.real.sites import DATA, nesl_positions

STATIC_SECONDS, MOVING_SECONDS = 84, 70


def figures():
    if not DATA.is_dir():
        print("  skipped: the logs are not here")
        return
    errors = []
    for name in nesl_positions():
        seconds, (found, error, sigma, whole) = timed(partial(measured.left_out, name))
        others = len(found.nodes[name].alternatives)
        detail = (
            f"± {sigma:.3f} m; 3-D {whole:.2f} m; {others} more reported; {STATIC_SECONDS / seconds:.0f} × real time"
        )
        errors.append(error)
        yield Figure(f"nesl, node {name} left out: horizontal error", error, "m", detail=detail)
    yield Figure("nesl: median horizontal error", np.median(errors), "m", most=0.113)
    for name in ("filter", "smoother"):
        seconds, (_, errors) = timed(partial(measured.tracked, name == "smoother"))
        yield Figure(f"nesl, {name}: median error", np.median(errors), "m", most=0.22)
        yield Figure(f"nesl, {name}: error at 95 %", np.quantile(errors, 0.95), "m", most=0.6)
        yield Figure(f"nesl, {name}: speed over real time", MOVING_SECONDS / seconds, least=10)
    errors = measured.miluv_range_errors()
    yield Figure("miluv: mean range error", errors.mean(), "m", detail=f"deviation {errors.std():.4f} m")
    errors = measured.miluv_listener_errors()
    yield Figure(
        "miluv: median listener error", np.median(errors), "m", detail=f"deviation {measured.spread(errors):.4f} m"
    )
    for metres in (2, 10, 40):
        plain, corrected, firmware = measured.hanyang(metres)
        detail = f"{plain:.3f} m corrected to {corrected:.3f} m"
        yield Figure(
            f"hanyang at {metres} m: distance from the firmware",
            abs(corrected - firmware),
            "m",
            most=0.1,
            detail=detail,
        )
    real, simulated = measured.hardware_and_simulation(range(3))
    for what, theirs, ours in zip(
        ("range noise", "line over 2 s", "line over 10 s"), real, simulated.mean(axis=0), strict=True
    ):
        yield Figure(
            f"dw1000-lab over nesl: {what}",
            ours / theirs,
            least=0.5,
            most=2,
            detail=f"{ours:.3f} m against {theirs:.3f} m",
        )
