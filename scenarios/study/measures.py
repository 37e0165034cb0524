"""The numbers of one trial besides its RMSE, for the whole network and for each node."""

import math
from collections.abc import Iterator

import numpy as np

from scenarios.study.online import Judged
from scenarios.study.scoring import REPORTED, UNITS
from sim.run import Run, reported_of
from sim.time import femto
from sim.utilities.arrays import groups
from sim.utilities.decimals import FEMTO
from sim.world.events import PARTITION

# A node's name, the measure's, and its value.
Measure = tuple[str, str, float]
NETWORK = ""
# A node had no value of a quantity, or never stayed within the tolerance.
FAILINGS = ("missed", "unconverged")
SPREAD = ("median", "p95", "worst")
_DIFFERENCES = ("spread", "part_spread", "neighbours")
# Followed by its place in the scenario, from 1, this names the recovery from one event.
AFTER_EVENT = "recovery_after_event_"

MEASURE_UNITS = {
    **{f"{quantity}_{name}": UNITS[quantity] for quantity in REPORTED for name in SPREAD},
    **{f"{quantity}_convergence": "s" for quantity in REPORTED},
    **{f"{quantity}_{name}": None for quantity in REPORTED for name in FAILINGS},
    "fix_rate": "/s",
    "energy": "J",
    "energy_per_fix": "J",
    **{f"{column}_{name}": "s" for column in (*_DIFFERENCES, "recovery") for name in ("mean", "worst")},
    "unrecovered": None,
}
# The quantity that a protocol must report for a measure to mean anything.
ABOUT = {name: own for name in MEASURE_UNITS if (own := name.partition("_")[0]) in REPORTED} | {"fix_rate": "position"}


def unit_of(measure: str) -> str | None:
    return "s" if measure.startswith(AFTER_EVENT) else MEASURE_UNITS.get(measure)


def of_reports(judged: Judged) -> Iterator[Measure]:
    for quantity in REPORTED:
        yield from _of_quantity(judged, quantity)
    if judged.reported.journal.beliefs:
        yield from _of_agreement(judged)
        yield from _of_recovery(judged)
    if judged.span:
        fixes = np.bincount(judged.scored["position"].node, minlength=len(judged.names))
        yield NETWORK, "fix_rate", fixes.sum() / judged.span
        for name, count in zip(judged.names, fixes.tolist(), strict=True):
            if count or name in judged.reported.expected("position"):
                yield name, "fix_rate", count / judged.span
    for number, values in judged.reported.numbers.items():
        name, values = f"reported_{number}" if number in MEASURE_UNITS else number, judged.settled(values)
        if len(values.node):
            yield NETWORK, name, values.value.mean()
            yield from (
                (judged.names[values.node[rows[0]]], name, values.value[rows].mean()) for rows in groups(values.node)
            )


def _of_quantity(judged: Judged, quantity: str) -> Iterator[Measure]:
    errors, convergence = judged.scored[quantity], judged.convergence(quantity)
    if errors.counted.any():
        median, p95 = np.quantile(np.abs(errors.value[errors.counted]), [0.5, 0.95])
        for name, value in zip(SPREAD, (median, p95, np.abs(errors.value).max()), strict=True):
            yield NETWORK, f"{quantity}_{name}", value
    converged = {judged.names[node]: time for node, time in convergence.items() if not math.isnan(time)}
    yield from ((name, f"{quantity}_convergence", time) for name, time in converged.items())
    # Either end of a range may be the one to report it.
    served = {judged.names[node] for node in np.union1d(errors.node, errors.peer).tolist()}
    missed = [name for name in judged.reported.expected(quantity) if name not in served]
    unconverged = [judged.names[node] for node, time in convergence.items() if math.isnan(time)]
    for failing, names in zip(FAILINGS, (missed, unconverged), strict=True):
        yield NETWORK, f"{quantity}_{failing}", len(names)
        yield from ((name, f"{quantity}_{failing}", 1.0) for name in names)
    if converged and not missed and not unconverged:
        yield NETWORK, f"{quantity}_convergence", max(converged.values())


def _of_agreement(judged: Judged) -> Iterator[Measure]:
    table, setup = judged.run.agreement, judged.setup
    table = table[(table.index >= setup.settle) & (table["nodes"] > 1)]
    # In one part, the spread within it would only repeat the spread.
    may_split = setup.churn or any(event.action == PARTITION for event in setup.events) or table["parts"].max() > 1
    for column in _DIFFERENCES:
        if table[column].notna().any() and (column != "part_spread" or may_split):
            yield NETWORK, f"{column}_mean", table[column].mean()
            yield NETWORK, f"{column}_worst", table[column].max()


def _of_recovery(judged: Judged) -> Iterator[Measure]:
    """Events at one time count as one. Of those before `settle`, only the ones that the scenario states count."""
    setup = judged.setup
    if not setup.tolerance.time or not (len(judged.run.events) or setup.churn):
        return
    times = judged.run.recovery(setup.tolerance.time).groupby("at")["recovery"].first()
    stated = [femto(event.at) / FEMTO for event in setup.events]
    scored = times[(times.index >= setup.settle) | times.index.isin(stated)]
    yield NETWORK, "unrecovered", scored.isna().sum()
    if scored.notna().any():
        yield NETWORK, "recovery_mean", scored.mean()
        yield NETWORK, "recovery_worst", scored.max()
    for number, time in enumerate(stated if len(stated) > 1 else (), 1):
        if not math.isnan(seconds := times.get(time, math.nan)):
            yield NETWORK, f"{AFTER_EVENT}{number}", seconds


def of_energy(run: Run) -> Iterator[Measure]:
    """The network's energy is the mean node's. Its energy for a fix is the tags' alone, as they run on batteries."""
    table = run.energy
    for measure in ("energy", "energy_per_fix"):
        yield from ((name, measure, value) for name, value in table[measure].dropna().items())
    yield NETWORK, "energy", table["energy"].mean()
    tags = table.loc[list(reported_of(run).expected("position"))]
    if fixes := tags["fixes"].sum():
        yield NETWORK, "energy_per_fix", tags["energy"].sum() / fixes
