"""From step I of many logs to their estimates and bounds, with the logs of each shape solved together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from estimators.checks import diagnosis
from estimators.checks.fit import Misfit, Verdict, assess
from estimators.checks.rounding import rounding_notes
from estimators.model.covariance import LinkCovariance
from estimators.model.observations import UndeterminedError
from estimators.numerics.points import flatness, lengths
from estimators.paper.step_one import Ranging
from estimators.paper.step_two import Answer, Batch
from estimators.paper.system import System
from estimators.result import BOUND, CLOCK_SIGMAS, ML, SIGMA, Estimate, Places, ResidualTable, Solution, solution_of
from estimators.timing.lines import TimeBase, reference_times
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, listing

PAPER_METHODS = {"two-step": Batch.two_step, "joint": Batch.joint, "wls": Batch.wls}
_SOLVERS = {**PAPER_METHODS, ML: Batch.ml}
# Step II squares the anchors' `flatness`, so below this its matrix is singular in double precision.
_FLAT = 1e-7
_UNEVEN = "some links are noisier than others, and this method takes them to be alike; use method 'ml'"

# A log's number, a method, and what it gave.
Found = tuple[int, str, Estimate | InputError]


def paper_estimates(
    rangings: Mapping[int, Ranging], methods: Sequence[str], truths: Sequence[Places]
) -> Iterator[Found]:
    """Every outcome of the paper's own methods, and those of `ml` and the bound that the paper's model settles."""
    shapes: dict[tuple[int, ...], list[int]] = {}
    for index, ranging in rangings.items():
        shapes.setdefault((len(ranging.links.names), *ranging.anchors.shape), []).append(index)
    for indices in shapes.values():
        flat = flatness(np.array([rangings[index].anchors for index in indices])) < _FLAT
        for index in compress(indices, flat):
            refusal = _flat_refusal(rangings[index])
            yield from ((index, method, refusal) for method in methods if method in PAPER_METHODS)
        if rest := list(compress(indices, ~flat)):
            alike = [rangings[index] for index in rest]
            batch = Batch(alike)
            if BOUND in methods:
                yield from ((rest[row], BOUND, own) for row, own in _bounds(batch, alike, [truths[i] for i in rest]))
            yield from ((rest[row], own.method, own) for row, own in _estimates(batch, alike, methods))


def _bounds(batch: Batch, rangings: list[Ranging], truths: list[Places]) -> Iterator[tuple[int, Estimate]]:
    places = [truth[own.links.names[own.sensor]] for own, truth in zip(rangings, truths, strict=True)]
    solutions = _solutions(rangings, batch.bound(np.array(places, float)), np.ones(len(rangings)))
    for row, (ranging, solution) in enumerate(zip(rangings, solutions, strict=True)):
        if ranging.residuals.level.stated and not ranging.assumed.beyond_the_paper:
            yield row, Estimate(BOUND, solution)


def _estimates(batch: Batch, rangings: list[Ranging], methods: Sequence[str]) -> Iterator[tuple[int, Estimate]]:
    answers = {method: _SOLVERS[method](batch) for method in methods if method in _SOLVERS}
    if not answers:
        return
    verdicts = list(map(_verdict, rangings, batch.misfits().tolist()))
    variances = np.array([verdict.variance for verdict in verdicts])
    doubts, notes = list(map(_doubts, rangings, verdicts)), list(map(_notes, rangings))
    for method, answer in answers.items():
        rivals = answer.rivals()
        for row, solution in enumerate(_solutions(rangings, answer, variances)):
            ranging, verdict = rangings[row], verdicts[row]
            faults = [*doubts[row], *solution.impossible_values()] if ranging.system else doubts[row]
            # The general path has more to say about a richer model, a misfit or a second position.
            if method == ML and (
                ranging.assumed.beyond_the_paper or faults or verdict.fit.widening != 1 or row in rivals
            ):
                continue
            fit = replace(verdict.fit, good=False) if faults else verdict.fit
            warnings = (*verdict.warnings(), *faults, *notes[row])
            residuals = partial(_residuals, ranging, ranging.system, solution) if ranging.system else None
            estimate = Estimate(method, solution, fit, warnings, _residuals=residuals)
            yield row, _with_rival(estimate, ranging, rivals[row]) if row in rivals else estimate


def _verdict(ranging: Ranging, cost: float) -> Verdict:
    count, space = ranging.anchors.shape
    return assess(ranging.residuals, Misfit(cost, count - space), ranging.assumed, by_paper=True)


def _doubts(ranging: Ranging, verdict: Verdict) -> list[str]:
    """The warnings beside which a fit is not good, besides its own."""
    doubts = rounding_notes(ranging.links, ranging.assumed, verdict.fit)
    return doubts + [_UNEVEN] * (ranging.residuals.uneven and verdict.fit.good)


def _notes(ranging: Ranging) -> list[str]:
    assumed, base = ranging.assumed, TimeBase(*ranging.time_base)
    notes = diagnosis.far_epoch(ranging.links, assumed, base.since_epoch, base.span)
    if assumed.beyond_the_paper:
        notes.append(
            "this method ignores the site's [model], radio and limits on positions "
            f"({listing(assumed.beyond_the_paper)}); 'ml' uses them"
        )
    return notes


def _residuals(ranging: Ranging, system: System, solution: Solution) -> ResidualTable:
    """At the method's position, with the clocks that suit it best."""
    data, sigma = system.data, ranging.residuals.level.sigma
    covariance = LinkCovariance(data, sigma**2, ranging.assumed.noise.transmit**2)
    residual, lines = system.at(np.nan_to_num(lengths(ranging.pairs, solution.positions)), covariance)
    innovation, deviation = covariance.surprise(residual, np.full(len(residual), sigma**2))
    time = reference_times(data, lines) + data.origin[data.reference]
    return ResidualTable(
        time, data.links.sender, data.links.receiver, innovation, deviation, np.zeros(len(innovation), dtype=bool)
    )


def _solutions(rangings: list[Ranging], answer: Answer, variances: Array) -> list[Solution]:
    rows, sensors = np.arange(len(rangings)), [ranging.sensor for ranging in rangings]
    positions = np.array([ranging.positions for ranging in rangings])
    covariances = np.zeros((*positions.shape, positions.shape[2]))
    positions[rows, sensors], covariances[rows, sensors] = answer.position, answer.covariance * variances[:, None, None]
    clocks, ranges = answer.clocks.copy(), answer.ranges.copy()
    clocks[..., CLOCK_SIGMAS] *= np.sqrt(variances)[:, None, None]
    ranges[..., SIGMA] *= np.sqrt(variances)[:, None]
    return [
        Solution(ranging.links.names, position, covariance, clock, ranging.pairs, distances)
        for ranging, position, covariance, clock, distances in zip(
            rangings, positions, covariances, clocks, ranges, strict=True
        )
    ]


def _with_rival(estimate: Estimate, ranging: Ranging, rival: Array) -> Estimate:
    solution = solution_of(estimate)._replace(alternatives={ranging.sensor: [rival]})
    name = solution.names[ranging.sensor]
    reason = diagnosis.why_ambiguous(ranging.links, ranging.sensor, solution.positions, [rival])
    warnings = (*estimate.warnings, f"node {name}: {reason}")
    return replace(estimate, _solution=solution, undetermined={name: reason}, warnings=warnings)


def _flat_refusal(ranging: Ranging) -> InputError:
    names, (count, space) = ranging.links.names, ranging.anchors.shape
    which = listing(names[node] for node in ranging.pairs.sum(axis=1) - ranging.sensor)
    flat = diagnosis.flat_word(space)
    reason = f"its anchors {which} are {flat}"
    if count <= space:
        reason = f"it has ranges only to {which}, and needs {space + 1} anchors that are not {flat}"
    return UndeterminedError(f"node {names[ranging.sensor]}: {reason}; method 'ml' reports the positions that fit")
