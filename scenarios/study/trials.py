"""Running a range of trials: every variant on the same worlds, and every method on the same logs."""

import gc
import math
import warnings
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from estimators.methods import METHODS, Problem, solve_all
from estimators.result import BOUND, Estimate
from estimators.tracking.fixes import Paths
from estimators.tracking.recorded import replay
from scenarios.definition.protocols import BUILT_IN
from scenarios.definition.scenario import Scenario, methods_of, variants_of
from scenarios.definition.setup import ONLINE, TRACKERS
from scenarios.definition.variant import Variant
from scenarios.study import measures
from scenarios.study.breakdown import Results, measured_table
from scenarios.study.online import Judged, Subjects
from scenarios.study.scoring import (
    ONLINE_COLUMNS,
    Course,
    Entry,
    Score,
    Target,
    as_estimate,
    as_track,
    failure,
    score_all,
    true_paths,
)
from scenarios.study.simulating import COSTS, Costs, Simulated, Simulator
from scenarios.study.tallies import Tallies
from sim.run import Run, links_of, reported_of
from sim.utilities.errors import InputError, TicklocWarning, listing

if TYPE_CHECKING:
    from estimators.tracking.replay import Replay

# Logs wait to be solved together until they hold this many links.
_BATCH_LINKS = 100_000


@dataclass
class _Case:
    """One variant's run in one trial, and the `answers` that it has so far. The rest is solved with other logs."""

    answers: dict[str, Score | Estimate | Exception] = field(default_factory=dict)
    static: tuple[Problem, Target] | None = None
    subjects: Subjects | None = None
    # For the estimators, before their own warnings; and for any method that has none.
    caution: str = ""
    note: str = ""


def run_trials(scenario: Scenario, keep_going: bool, trials: range) -> Results:
    """Its `trials` have a row for each trial, variant and method."""
    batch = _Batch(scenario, keep_going)
    with warnings.catch_warnings():
        # They are kept in the rows instead.
        warnings.simplefilter("ignore", TicklocWarning)
        batch.add(trials)
        results = batch.results(trials)
    # Worlds hold cycles. Freed now, their memory is used again while it is still in the processor's cache.
    gc.collect(0)
    return results


class _Batch:
    def __init__(self, scenario: Scenario, keep_going: bool) -> None:
        self._scenario, self._keep_going = scenario, keep_going
        self._methods, self._variants = methods_of(scenario), variants_of(scenario)
        methods = self._methods.values()
        self._online = ONLINE in methods
        self._trackers = [method for method in methods if method in TRACKERS]
        self._own = {name: method for name, method in self._methods.items() if callable(method)}
        self._static = any(method in METHODS for method in methods)
        self._metered = any(variant.setup.energy for variant in self._variants)
        self._scores: list[Score] = []
        self._costs: list[Costs] = []
        self._tallies = Tallies()
        self._measured: list[tuple[int, int, str, str, float]] = []
        self._waiting: list[_Case] = []
        self._links = 0

    def add(self, trials: range) -> None:
        # A user's estimator may read what the scripts left behind, so then each variant has a run of its own.
        simulator = Simulator(self._scenario, self._keep_going, self._online, shares_runs=not self._own)
        for trial, number, simulated in simulator.runs(trials):
            if isinstance(simulated, InputError):
                self._costs.append((math.nan,) * len(COSTS))
                self._waiting.append(_Case(dict.fromkeys(self._methods, failure(simulated))))
                continue
            self._costs.append(simulated.costs)
            self._waiting.append(case := self._case(simulated, number, trial))
            self._links += len(case.static[0].links) if case.static else 0
            if self._links > _BATCH_LINKS:
                self._solve()

    def _case(self, simulated: Simulated, number: int, trial: int) -> _Case:
        """All that needs the run itself is done here, before the next one starts."""
        run, variant = simulated.run, self._variants[number]
        case = _Case(caution=variant.unused_order, note=variant.unused_order or next(iter(run.warnings), ""))
        if self._online:
            judged = Judged(run, variant.setup)
            case.answers[ONLINE], case.subjects = judged.score(), judged.subjects()
            judged.tally(self._tallies, number)
            self._measured += [(number, trial, *measure) for measure in measures.of_reports(judged)]
        elif not variant.scheduled:
            case.note = case.note or _unscored(run, variant)
        if variant.setup.energy:
            self._measured += [(number, trial, *measure) for measure in measures.of_energy(run)]
        if self._static or self._own or self._trackers or (case.subjects and case.subjects.bounded):
            self._estimate(case, simulated)
        return case

    def _estimate(self, case: _Case, simulated: Simulated) -> None:
        run, site = simulated.run, simulated.run.site
        try:
            links = links_of(run)
        except InputError as error:
            case.answers = dict.fromkeys(self._methods, error) | case.answers
            return
        target = simulated.target = simulated.target or Target(run.truth, site, links.all_names)
        problem = Problem(links, site, target.places)
        if target.adjusted:
            case.caution = (
                f"the clocks of {listing(target.adjusted)} are stepped or steered, so they have no one skew and offset "
                "to score; the method online scores their time"
            )
        tracked = _Tracked(run, problem)
        case.answers |= {method: tracked.of_method(method) for method in self._trackers}
        case.answers |= {name: _own(method, run, target, tracked) for name, method in self._own.items()}
        has_estimates = any(isinstance(answer, Estimate) for answer in case.answers.values())
        if self._static or has_estimates or (case.subjects and case.subjects.bounded):
            case.static = (problem, target)

    def _solve(self) -> None:
        cases, self._waiting, self._links = self._waiting, [], 0
        ours = [name for name, method in self._methods.items() if method in METHODS]
        problems = [case.static[0] for case in cases if case.static]
        outcomes = iter(solve_all(problems, [*ours, BOUND]) if problems else ())
        answers: list[tuple[_Case, Score | Entry]] = []
        for case in cases:
            outcome = next(outcomes) if case.static else {}
            bound = found if isinstance(found := outcome.get(BOUND), Estimate) else None
            for name, method in self._methods.items():
                answer = case.answers[name] if name in case.answers else outcome[name]
                if isinstance(answer, Estimate):
                    assert case.static
                    answers.append((case, (answer, bound, case.static[1])))
                elif isinstance(answer, Exception):
                    answers.append((case, failure(answer)))
                else:
                    own = method == ONLINE and case.subjects
                    answers.append((case, own.with_bounds(answer, bound) if own else answer))
        scored = iter(score_all([answer for _, answer in answers if not isinstance(answer, Score)]))
        for case, entry in answers:
            score = entry if isinstance(entry, Score) else _finished(next(scored), entry, case)
            self._scores.append(score._replace(warning=case.note) if case.note and not score.warning else score)

    def results(self, trials: range) -> Results:
        self._solve()
        methods, variants = self._methods, self._variants
        trial, variant, method = np.indices((len(trials), len(variants), len(methods))).reshape(3, -1)
        scores = zip(Score._fields, zip(*self._scores, strict=True), strict=True)
        rows = {
            "variant": variant,
            **{key: pd.Index([own.values[key] for own in variants])[variant] for key in variants[0].values},
            "trial": trial + trials.start,
            "method": pd.Index(list(methods))[method],
            **{name: _column(values) for name, values in scores if self._online or name not in ONLINE_COLUMNS},
            **dict(zip(COSTS, np.array(self._costs, dtype=float).repeat(len(methods), axis=0).T, strict=True)),
        }
        tallies = self._tallies.table() if self._online else None
        measured = measured_table(self._measured) if self._online or self._metered else None
        return Results(pd.DataFrame(rows), tallies, measured)


def _column(values: tuple[Any, ...]) -> Any:
    return list(values) if isinstance(values[0], str) else np.array(values)


def _unscored(run: Run, variant: Variant) -> str:
    if variant.protocol in BUILT_IN.values() or not reported_of(run).journal.reports:
        return ""
    return "what the script reports is not scored; add online to the methods"


def _finished(score: Score, entry: Entry, case: _Case) -> Score:
    if case.subjects and not score.failed:
        score = case.subjects.with_ranges(score, *entry)
    return score._replace(warning="; ".join(filter(None, (case.caution, score.warning)))) if case.caution else score


def _own(method: Any, run: Run, target: Target, tracked: "_Tracked") -> Estimate | Score | Exception:
    try:
        answer = method(run.log.copy(), run.site)
        if isinstance(answer, pd.DataFrame):
            return tracked.of_user(as_track(answer, run.truth))
        return as_estimate(answer, target)
    except Exception as error:
        return error


class _Tracked:
    """Scores of tracks. The tracker runs once for all of them, and only if there are any."""

    def __init__(self, run: Run, problem: Problem) -> None:
        self._run, self._problem = run, problem

    @cached_property
    def _done(self) -> "Replay | InputError":
        try:
            return replay(self._problem.links, self._problem.site)
        except InputError as error:
            return error

    @cached_property
    def _paths(self) -> Paths:
        return cache(true_paths(self._run.truth))

    def of_method(self, method: str) -> Score:
        if isinstance(done := self._done, InputError):
            return failure(done)
        track, bound = done.table(method == "smoother"), done.bound(self._paths, method == "smoother")
        score = Course(track, done.on_its_axes(self._paths)).score(track, bound, len(self._problem.positions))
        return score._replace(warning=next(iter(done.warnings), ""))

    def of_user(self, track: pd.DataFrame) -> Score:
        """It may have used the whole log, so its bound is the smoother's. With no anchors it has axes of its own."""
        relative, done = not self._problem.site.anchors, self._done
        bound = None if relative or isinstance(done, InputError) else done.bound(self._paths, smooth=True)
        return Course(track, self._paths, relative).score(track, bound, len(self._problem.positions))
