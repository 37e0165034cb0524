"""The search for what went wrong. It takes many fits, so studies go without it."""

from estimators.checks import diagnosis
from estimators.checks.breaks import what_to_do
from estimators.checks.fit import Verdict
from estimators.checks.steps import clock_step
from estimators.layout.placing import Placement
from estimators.layout.suspects import MOST_LIKELY, Evidence, likely_cause
from estimators.model.assumptions import Assumptions
from estimators.timing.fitting import Timing
from estimators.timing.suspects import likely_pattern


def cause_of_misfit(timing: Timing, placement: Placement, verdict: Verdict, assumed: Assumptions) -> str | None:
    data = timing.data
    if cause := diagnosis.wrong_scale(timing.quadratic.flights[data.both_ways], assumed):
        return cause
    if verdict.trouble and verdict.trouble.of_timing:
        found = None if timing.queues else likely_pattern(timing, assumed)
        return f"{MOST_LIKELY} {found.words}" if found else None
    variance = max(timing.residuals.misfit.ratio(), 1.0)
    evidence = Evidence(timing.quadratic, placement.geometry.facts, data.names, placement.layout.positions, variance)
    return likely_cause(evidence, assumed.speed)


def hidden_causes(timing: Timing, verdict: Verdict, assumed: Assumptions) -> list[str]:
    """What fitted wander and robust weights may have soaked up, so that the residuals do not show it."""
    if step := clock_step(timing.data, what_to_do(timing.data.links, assumed)):
        return [step]
    if verdict.fit.good and timing.often_distrusted[list(map(assumed.is_sought, timing.data.names))].any():
        found = likely_pattern(timing, assumed)
        if found and found.moves:
            return [f"the model does not fit: {MOST_LIKELY} {found.words}"]
    return []
