"""The estimators' front door: any method on any log, one at a time or many at once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.checks import diagnosis
from estimators.checks.breaks import broken_clocks, jump
from estimators.model.assumptions import Assumptions
from estimators.model.measurement import Measurement
from estimators.model.observations import UndeterminedError
from estimators.paper.estimates import PAPER_METHODS, paper_estimates
from estimators.paper.step_one import Ranging, step_one, step_one_together
from estimators.result import BOUND, ML, Estimate, Places, on_earth, solution_of
from sim.log.links import Links, Log, to_links
from sim.log.readings import with_printed_anchors
from sim.log.site import Site, as_site
from sim.utilities.errors import InputError, choices, warn
from sim.utilities.files import PathLike, naming

METHODS = (*PAPER_METHODS, ML)

# Each fit at the heights that the last one found takes the error in them down by the tilt of the ground, a twentieth.
_LOWERINGS = 3

Outcome = Estimate | InputError


class Problem(NamedTuple):
    """A log's links and site, and for the bound the true positions of the unknown nodes."""

    links: Links
    site: Site
    positions: Places = {}
    measurements: Sequence[Measurement] = ()


def estimate(
    log: Log, site: Site | PathLike, method: str = "ml", *, measurements: Sequence[Measurement] = ()
) -> Estimate:
    """Positions, clocks and ranges of nodes at rest, from a log and its site.

    A log that determines nothing raises `UndeterminedError`.

    Args:
        log: A DataFrame, or a file in any format that `read_log` takes.
        site: A `Site`, or its TOML file.
        method: `ml`, maximum likelihood, takes any log and the site's whole model. `two-step` and `joint` are those of
            Chepuri, Leus and van der Veen (arXiv 1301.0702), and `wls` their weighted and constrained form; these take
            one unknown node, and clocks of constant skew.
        measurements: `Measurement`s, for kinds of reading that are not built in.
    """
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; {choices(method, METHODS)}")
    result = _single(log, as_site(site), method, {}, measurements)
    warn(result.warnings)
    return result


def bound(log: Log, site: Site | PathLike, positions: Places, *, measurements: Sequence[Measurement] = ()) -> Estimate:
    """The Cramér-Rao bound for a log's messages, if the unknown nodes are at `positions`.

    The site's priors on wander, delays and anchors count as information, and outliers are taken to be absent.

    Args:
        log: A DataFrame, or a file in any format that `read_log` takes.
        site: A `Site`, or its TOML file.
        positions: The coordinates (m) of each unknown node, by name.
        measurements: `Measurement`s, for kinds of reading that are not built in.

    Returns:
        An `Estimate`, whose covariances and standard deviations are the bounds.
    """
    result = _single(log, as_site(site), BOUND, positions, measurements)
    warn(result.warnings)
    return result


def _single(log: Log, site: Site, method: str, positions: Places, measurements: Sequence[Measurement]) -> Estimate:
    with naming(log):
        links = to_links(log, site)
        assumed = Assumptions(site := with_printed_anchors(site, links.readings))
        outcome = solve_all([Problem(links, site, positions, measurements)], [method], explains=True)[0][method]
        if isinstance(outcome, UndeterminedError) and not _needs_smoother(links, assumed):
            raise UndeterminedError(diagnosis.why_nothing(str(outcome), links, assumed))
        if isinstance(outcome, InputError):
            raise outcome
    if not outcome.fit or _needs_smoother(links, assumed) or (outcome.fit.good and not assumed.beyond_the_paper):
        return outcome
    if cause := broken_clocks(links, assumed):
        return replace(outcome, fit=replace(outcome.fit, good=False), warnings=diagnosis.only(cause, links, assumed))
    if not outcome.fit.good and (cause := jump(links, assumed)):
        return replace(outcome, warnings=(cause, *outcome.warnings))
    return outcome


def solve_all(problems: Sequence[Problem], methods: Sequence[str], explains: bool = False) -> list[dict[str, Outcome]]:
    """Each method's estimate, or its error, for each problem.

    Logs in the paper's model are solved together in arrays; `ml` and the bound take the others one by one. Only one
    that `explains` seeks the cause of a misfit.
    """
    cases = [_Case(problem, methods) for problem in problems]
    of_stamps = [index for index, case in enumerate(cases) if not case.needs_smoother]
    stacked = step_one_together([(cases[index].links, cases[index].assumed) for index in of_stamps])
    rangings = {
        index: own for index, first in zip(of_stamps, stacked, strict=True) if (own := cases[index].ranging(first))
    }
    for index, method, outcome in paper_estimates(rangings, methods, [case.positions for case in cases]):
        cases[index].record(method, outcome)
    for case in cases:
        case.solve_the_rest(explains)
    return [case.outcomes for case in cases]


def _needs_smoother(links: Links, assumed: Assumptions) -> bool:
    """The static fit knows only stamps, and one time of flight for each pair.

    The carrier adds to those only where clocks last one exchange.
    """
    brief = links.counter_epochs
    needs_carrier = links.rate_offset is not None and brief is not None and brief.clocks.timed and bool(assumed.anchors)
    return needs_carrier or links.readings is not None or any(name in assumed.paths for name in links.names)


def _check_positions(links: Links, assumed: Assumptions, positions: Places) -> None:
    space = assumed.space
    for name in links.all_names:
        if assumed.is_sought(name):
            shape = np.shape(positions[name]) if name in positions else ()
            if shape not in (((space,),) if space else ((2,), (3,))):
                raise InputError(f"the bound needs a position for node {name}, with {space or '2 or 3'} coordinates")
            space = shape[0]


class _Case:
    """One problem, and the `outcomes` that it has so far. Input that is at fault fails every method at once."""

    def __init__(self, problem: Problem, methods: Sequence[str]) -> None:
        self.links, self.assumed, self.positions = (
            problem.links,
            Assumptions(problem.site, problem.measurements),
            problem.positions,
        )
        self._methods, self.needs_smoother = methods, _needs_smoother(self.links, self.assumed)
        self.outcomes: dict[str, Outcome] = {}
        try:
            self._notes = diagnosis.input_notes(self.links, self.assumed)
            if BOUND in methods:
                _check_positions(self.links, self.assumed, self.positions)
                if (earth := self.assumed.earth) and not self.needs_smoother:
                    self.positions = {name: earth.cartesian(place) for name, place in self.positions.items()}
        except InputError as error:
            self.outcomes = dict.fromkeys(methods, error)

    def record(self, method: str, outcome: Outcome) -> None:
        if isinstance(outcome, Estimate) and self._notes:
            outcome = replace(outcome, warnings=(*self._notes, *outcome.warnings))
        if isinstance(outcome, Estimate) and self.assumed.earth:
            outcome = on_earth(outcome, self.assumed.earth, has_heights=self.needs_smoother)
        self.outcomes[method] = outcome

    def ranging(self, stacked: Ranging | None) -> Ranging | None:
        """The paper's step I, if a method can use it. If it fails, so do the paper's own methods."""
        by_paper = [method for method in self._methods if method in PAPER_METHODS]
        if self.outcomes or self.links.weight is not None or (self.assumed.beyond_the_paper and not by_paper):
            return None
        try:
            return stacked or step_one(self.links, self.assumed)
        except InputError as error:
            self.outcomes = dict.fromkeys(by_paper, error)
            return None

    def solve_the_rest(self, explains: bool) -> None:
        for method in self._methods:
            if method not in self.outcomes:
                self.record(method, self._in_general(method, explains))

    def _in_general(self, method: str, explains: bool) -> Outcome:
        # A log in the paper's model needs neither, and should not wait for them to load.
        from estimators.static.bounds import Bounds
        from estimators.static.likelihood import maximum_likelihood
        from estimators.static.parts import in_parts

        def solve(links: Links, assumed: Assumptions) -> Estimate:
            if method == BOUND:
                return Bounds(links, assumed).at(self.positions)
            return maximum_likelihood(links, assumed, explains)

        try:
            if self.needs_smoother:
                return self._by_smoother(method)
            found = in_parts(self.links, self.assumed, solve)
            # Limits on height follow the Earth, which dips below the axes by more where a node is farther out.
            for _ in range(_LOWERINGS if self.assumed.earth and self.assumed.beyond_the_paper else 0):
                found = in_parts(self.links, self.assumed.lowered(*solution_of(found)[:2]), solve)
            return found
        except InputError as error:
            return error

    def _by_smoother(self, method: str) -> Estimate:
        from estimators.tracking.at_rest import estimate_at_rest

        if method in PAPER_METHODS:
            raise InputError(f"method {method!r} takes only stamps, and anchors at rest; use method 'ml'")
        return estimate_at_rest(self.links, self.assumed, self.positions if method == BOUND else None)
