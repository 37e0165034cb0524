"""The estimators' front door: any method on any log, one at a time or many at once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.checks import diagnosis
from estimators.checks.breaks import broken_clocks, jump
from estimators.model.assumptions import Assumptions
from estimators.model.observations import UndeterminedError
from estimators.paper.estimates import PAPER_METHODS, paper_estimates
from estimators.paper.step_one import Ranging, step_one, step_one_together
from estimators.result import BOUND, ML, Estimate, Places
from sim.log.links import Links, Log, to_links
from sim.log.site import Site, as_site
from sim.utilities.errors import InputError, choices, warn
from sim.utilities.files import PathLike, naming

METHODS = (*PAPER_METHODS, ML)

Outcome = Estimate | InputError


class Problem(NamedTuple):
    """A log's links and site, and for the bound the true positions of the unknown nodes."""

    links: Links
    site: Site
    positions: Places = {}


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


def bound(log: Log, site: Site | PathLike, positions: Places) -> Estimate:
    """The Cramér-Rao bound for a log's messages, if the unknown nodes are at `positions`.

    It has the form of an estimate, whose covariances and standard deviations are the bounds. The site's
    priors on wander, delays and anchors count as information, and outliers are taken to be absent.
    """
    result = _single(log, as_site(site), BOUND, positions)
    warn(result.warnings)
    return result


def _single(log: Log, site: Site, method: str, positions: Places) -> Estimate:
    with naming(log):
        links, assumed = to_links(log, site), Assumptions(site)
        outcome = solve_all([Problem(links, site, positions)], [method], explains=True)[0][method]
        if isinstance(outcome, UndeterminedError):
            raise UndeterminedError(diagnosis.why_nothing(str(outcome), links, assumed))
        if isinstance(outcome, InputError):
            raise outcome
    if not outcome.fit or (outcome.fit.good and not assumed.beyond_the_paper):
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
    stacked = step_one_together([(case.links, case.assumed) for case in cases])
    rangings = {index: own for index, case in enumerate(cases) if (own := case.ranging(stacked[index]))}
    for index, method, outcome in paper_estimates(rangings, methods, [case.positions for case in cases]):
        cases[index].record(method, outcome)
    for case in cases:
        case.solve_the_rest(explains)
    return [case.outcomes for case in cases]


def _check_positions(links: Links, assumed: Assumptions, positions: Places) -> None:
    space = assumed.space
    for name in links.names:
        if assumed.is_sought(name):
            shape = np.shape(positions[name]) if name in positions else ()
            if shape not in (((space,),) if space else ((2,), (3,))):
                raise InputError(f"the bound needs a position for node {name}, with {space or '2 or 3'} coordinates")
            space = shape[0]


class _Case:
    """One problem, and the `outcomes` that it has so far. Input that is at fault fails every method at once."""

    def __init__(self, problem: Problem, methods: Sequence[str]) -> None:
        self.links, self.assumed, self.positions = problem.links, Assumptions(problem.site), problem.positions
        self._methods = methods
        self.outcomes: dict[str, Outcome] = {}
        try:
            self._notes = diagnosis.input_notes(self.links, self.assumed)
            if BOUND in methods:
                _check_positions(self.links, self.assumed, self.positions)
        except InputError as error:
            self.outcomes = dict.fromkeys(methods, error)

    def record(self, method: str, outcome: Outcome) -> None:
        if isinstance(outcome, Estimate) and self._notes:
            outcome = replace(outcome, warnings=(*self._notes, *outcome.warnings))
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
            return in_parts(self.links, self.assumed, solve)
        except InputError as error:
            return error
