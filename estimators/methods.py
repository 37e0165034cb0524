"""The estimators' front door: any method on any log, one at a time or many at once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estimators.checks import diagnosis
from estimators.checks.fit import Fit, assess
from estimators.checks.screening import jump
from estimators.layout.rigidity import flatness
from estimators.model.observations import UndeterminedError
from estimators.paper.step_one import Ranging, step_one, step_one_together
from estimators.paper.step_two import Answer, Batch
from estimators.result import Estimate, Solution
from estimators.static.bounds import Bounds, check_positions
from estimators.static.likelihood import maximum_likelihood
from sim.log.base.arrays import Array
from sim.log.base.errors import InputError, choices, listing, warn
from sim.log.base.files import PathLike, naming
from sim.log.links import Links, Log, to_links
from sim.log.site import Limits, Model, Site, as_site

METHODS = ("two-step", "joint", "wls", "ml")
BOUND = "bound"
_PLAIN_MODEL, _NO_LIMITS = Model(), Limits()

Outcome = Estimate | InputError


class Problem(NamedTuple):
    """A log's links and site, and for the bound the true positions of the unknown nodes."""

    links: Links
    site: Site
    positions: Mapping[str, ArrayLike] = {}


def estimate(log: Log, site: Site | PathLike, method: str = "ml") -> Estimate:
    """Positions, clocks and ranges from a log (a DataFrame or a file) and its site.

    `two-step` and `joint` are the paper's estimators, and `wls` its weighted and constrained form; all three
    take one sensor and straight clocks. `ml` takes any log, and the site's whole model. A log that determines
    nothing raises `UndeterminedError`.
    """
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; {choices(method, METHODS)}")
    result = _single(log, as_site(site), method, {})
    warn(result.warnings)
    return result


def bound(log: Log, site: Site | PathLike, positions: Mapping[str, ArrayLike]) -> Estimate:
    """The Cramér-Rao bound for a log's messages, if the unknown nodes are at `positions`.

    It has the form of an estimate, whose covariances and standard deviations are the bounds. The site's
    priors on wander, delays and anchors count as information, and outliers are taken to be absent.
    """
    return _single(log, as_site(site), BOUND, positions)


def _single(log: Log, site: Site, method: str, positions: Mapping[str, ArrayLike]) -> Estimate:
    with naming(log):
        links = to_links(log, site)
        outcome = solve_all([Problem(links, site, positions)], [method])[0][method]
        if isinstance(outcome, UndeterminedError) and (cause := jump(links)):
            raise UndeterminedError(cause)
        if isinstance(outcome, InputError):
            raise outcome
    if outcome.fit and not outcome.fit.good and (cause := jump(links)):
        return replace(outcome, warnings=(cause, *outcome.warnings))
    return outcome


def solve_all(problems: Sequence[Problem], methods: Sequence[str]) -> list[dict[str, Outcome]]:
    """Each method's estimate, or its error, for each problem.

    Logs in the paper's model are solved together in arrays; `ml` and the bound take the others one by one.
    """
    outcomes: list[dict[str, Outcome]] = [{} for _ in problems]
    notes: list[tuple[str, ...]] = [() for _ in problems]
    shapes: dict[tuple[int, ...], list[tuple[int, Ranging]]] = {}
    paper = [method for method in methods if method not in ("ml", BOUND)]
    early = step_one_together([(links, site) for links, site, _ in problems])
    for index, (links, site, positions) in enumerate(problems):
        refused = methods
        try:
            notes[index] = (*links.notes, *diagnosis.absent_names(links, site))
            if BOUND in methods:
                check_positions(links, site, positions)
            refused = paper
            if paper or _is_plain(site):
                ranging = early[index] or step_one(links, site)
                shapes.setdefault((len(links.names), *ranging.anchors.shape), []).append((index, ranging))
        except InputError as error:
            outcomes[index] = dict.fromkeys(refused, error)

    for members in shapes.values():
        flat = flatness(np.array([ranging.anchors for _, ranging in members])) < 1e-7
        for (index, ranging), bad in zip(members, flat, strict=True):
            if bad:
                outcomes[index] = dict.fromkeys(paper, _flat_refusal(ranging))
        if members := [member for member, bad in zip(members, flat, strict=True) if not bad]:
            for index, method, result in _batched(members, methods, problems, notes):
                outcomes[index][method] = result

    for (links, site, positions), outcome, note in zip(problems, outcomes, notes, strict=True):
        for method in methods:
            if method not in outcome:
                try:
                    result = Bounds(links, site).at(positions) if method == BOUND else maximum_likelihood(links, site)
                    outcome[method] = replace(result, warnings=(*note, *result.warnings))
                except InputError as error:
                    outcome[method] = error
    return outcomes


def _is_plain(site: Site) -> bool:
    """Whether the site asks for nothing beyond the paper's model."""
    if not (site.stamps.radio or site.model_fields_set & {"model", "unknown", "nodes"}):
        return True
    model = site.model.model_copy(update={"acceleration": _PLAIN_MODEL.acceleration})
    limited = any((n.x, n.y, n.z) != (None, None, None) or n.survey_sigma for n in site.nodes.values())
    return vars(model) == vars(_PLAIN_MODEL) and vars(site.unknown) == vars(_NO_LIMITS) and not limited


def _flat_refusal(ranging: Ranging) -> InputError:
    names, (count, space) = ranging.links.names, ranging.anchors.shape
    which = listing(names[node] for node in ranging.pairs.sum(axis=1) - ranging.sensor)
    reason = f"its anchors {which} are {diagnosis.flat_word(space)}"
    if count <= space:
        reason = (
            f"it has ranges only to {which}, and needs {space + 1} anchors that are not {diagnosis.flat_word(space)}"
        )
    return UndeterminedError(f"node {names[ranging.sensor]}: {reason}; method 'ml' reports the positions that fit")


def _batched(
    members: list[tuple[int, Ranging]],
    methods: Sequence[str],
    problems: Sequence[Problem],
    notes: list[tuple[str, ...]],
) -> Iterator[tuple[int, str, Estimate]]:
    indices, rangings = [index for index, _ in members], [ranging for _, ranging in members]
    batch, plain = Batch(rangings), [_is_plain(ranging.site) for ranging in rangings]
    if BOUND in methods:
        truths = [problems[index].positions[ranging.links.names[ranging.sensor]] for index, ranging in members]
        for row, solution in enumerate(_solutions(rangings, batch.bound(np.array(truths, float)), np.ones(len(plain)))):
            if plain[row] and rangings[row].stated:
                yield indices[row], BOUND, Estimate(BOUND, solution, None, notes[indices[row]])
    answers = {method: getattr(batch, method.replace("-", "_"))() for method in methods if method != BOUND}
    if not answers:
        return
    fits, variances, warnings = zip(*map(_judged, rangings, batch.misfits().tolist(), plain), strict=True)
    for method, answer in answers.items():
        rivalled = [False] * len(members) if answer.rival is None else np.isfinite(answer.rival[:, 0]).tolist()
        for row, solution in enumerate(_solutions(rangings, answer, np.array(variances))):
            # The general path has more to say about a misfit or a second position.
            if method != "ml" or (plain[row] and fits[row].widening == 1 and not rivalled[row]):
                result = Estimate(method, solution, fits[row], (*notes[indices[row]], *warnings[row]))
                yield indices[row], method, _with_rival(result, rangings[row], answer, row) if rivalled[row] else result


def _judged(ranging: Ranging, misfit: float, plain: bool) -> tuple[Fit, float, list[str]]:
    site, (count, space) = ranging.site, ranging.anchors.shape
    noise = (ranging.sigma, ranging.stated, ranging.persistence)
    fit, variance, warnings = assess(ranging.timing, (misfit, count - space), *noise, site, simple=True)
    warnings += diagnosis.cautions(ranging.links, site, fit, ranging.time_base[1], ranging.time_base[2])
    if not plain:
        warnings.append("this method ignores the site's [model], radio and limits on positions; 'ml' uses them")
    return fit, variance, warnings


def _solutions(rangings: list[Ranging], answer: Answer, variances: Array) -> list[Solution]:
    rows, sensors = np.arange(len(rangings)), [ranging.sensor for ranging in rangings]
    positions = np.array([ranging.positions for ranging in rangings])
    covariances = np.zeros((*positions.shape, positions.shape[2]))
    positions[rows, sensors], covariances[rows, sensors] = answer.position, answer.covariance * variances[:, None, None]
    clocks, ranges = answer.clocks.copy(), answer.ranges.copy()
    clocks[..., 2:] *= np.sqrt(variances)[:, None, None]
    ranges[..., 1] *= np.sqrt(variances)[:, None]
    return [
        Solution(ranging.links.names, position, covariance, clock, ranging.pairs, distances)
        for ranging, position, covariance, clock, distances in zip(
            rangings, positions, covariances, clocks, ranges, strict=True
        )
    ]


def _with_rival(result: Estimate, ranging: Ranging, answer: Answer, row: int) -> Estimate:
    others: list[Array] = [] if answer.rival is None else [answer.rival[row]]
    solution = result._solution._replace(alternatives={ranging.sensor: others})
    name = solution.names[ranging.sensor]
    reason = diagnosis.why_ambiguous(ranging.links, ranging.sensor, solution.positions, others)
    warnings = (*result.warnings, f"node {name}: {reason}")
    return replace(result, _solution=solution, undetermined={name: reason}, warnings=warnings)
