"""Running a range of trials: every variant on the same worlds, and every method on the same logs."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.methods import METHODS, Problem, solve_all
from estimators.model.observations import UndeterminedError
from estimators.result import BOUND, Estimate
from estimators.tracking.recorded import DEFAULT_LAG, Replay
from scenarios.definition.scenario import Scenario, methods_of, variants_of
from scenarios.definition.setup import OPTIMISED, TRACKERS
from scenarios.definition.variant import Variant
from scenarios.study.scoring import Course, Entry, Score, Target, as_estimate, failure, score_all
from sim.log.base.errors import InputError, TicklocWarning
from sim.log.base.files import naming
from sim.run import Run, links_of, with_noise

COSTS = ("transmissions", "receptions", "lost", "airtime", "reordered", "overtaken", "overlapped")
Costs = tuple[float, ...]
# Logs wait to be solved together until they hold this many links.
_BATCH_LINKS = 100_000
_NOISE_KEYS = ("sigma", "tx_sigma")


class _Case(NamedTuple):
    """One variant's run in one trial."""

    run: Run
    problem: Problem
    target: Target


def run_trials(scenario: Scenario, trials: range) -> pd.DataFrame:
    """A row for each trial, variant and method."""
    methods, variants = methods_of(scenario), variants_of(scenario)
    scores: list[Score] = []
    costs: list[Costs] = []
    waiting: list[_Case | InputError] = []
    links = 0
    with warnings.catch_warnings():
        # They are kept in the rows instead.
        warnings.simplefilter("ignore", TicklocWarning)
        for cost, case in chain.from_iterable(_staged(variants, trial) for trial in trials):
            costs.append(cost)
            waiting.append(case)
            links += len(case.problem.links) if isinstance(case, _Case) else 0
            if links > _BATCH_LINKS:
                scores += _solved(waiting, methods)
                waiting, links = [], 0
        scores += _solved(waiting, methods)
    trial, variant, method = np.indices((len(trials), len(variants), len(methods))).reshape(3, -1)
    return pd.DataFrame(
        {
            "variant": variant,
            **{key: pd.Index([own.values[key] for own in variants])[variant] for key in variants[0].values},
            "trial": trial + trials.start,
            "method": pd.Index(list(methods))[method],
            **dict(zip(Score._fields, map(_column, zip(*scores, strict=True)), strict=True)),
            **dict(zip(COSTS, np.array(costs, dtype=float).repeat(len(methods), axis=0).T, strict=True)),
        }
    )


def _column(values: tuple[Any, ...]) -> Any:
    return list(values) if isinstance(values[0], str) else np.array(values)


def _staged(variants: list[Variant], trial: int) -> Iterator[tuple[Costs, _Case | InputError]]:
    """Variants that differ only in stamp noise share one simulation, unless a script reacted to its stamps."""
    shared: dict[object, tuple[Run, Target, Costs]] = {}
    for variant in variants:
        setup = variant.setup
        same = tuple(value for key, value in variant.values.items() if key not in _NOISE_KEYS)
        first, target, costs = shared.get(same, (None, None, (math.nan,) * len(COSTS)))
        run = with_noise(first, setup.sigma, setup.tx_sigma) if first else None
        if run is None:
            try:
                with naming(f"trial {trial}"):
                    run, target = variant.simulate(trial), None
            except UndeterminedError as error:
                yield costs, error
                continue
            costs = _costs(run)
        site = run.site
        try:
            links = links_of(run)
        except InputError as error:
            yield costs, error
            continue
        target = target or Target(run.truth, site, links.names)
        if setup.order != OPTIMISED and len(same) < len(variant.values):
            shared[same] = (run, target, costs)
        yield costs, _Case(run, Problem(links, site, target.places), target)


def _costs(run: Run) -> Costs:
    truth = run.truth
    received, *lost = truth.fates.values()
    return (truth.transmission_count, received, sum(lost), truth.airtime, *truth.disorder.values())


def _solved(cases: list[_Case | InputError], methods: Mapping[str, Any]) -> list[Score]:
    ours = [name for name, method in methods.items() if method in METHODS]
    trackers = [method for method in methods.values() if method in TRACKERS]
    problems = [case.problem for case in cases if isinstance(case, _Case)]
    outcomes = iter(solve_all(problems, [*ours, BOUND]) if len(trackers) < len(methods) else ())
    answers: list[Score | Entry] = []
    for case in cases:
        if isinstance(case, InputError):
            answers += [failure(case)] * len(methods)
            continue
        outcome, tracked = next(outcomes, {}), _tracked(case, trackers)
        bound = found if isinstance(found := outcome.get(BOUND), Estimate) else None
        for name, method in methods.items():
            answer = tracked.get(name) or (_own(method, case) if callable(method) else outcome[name])
            if isinstance(answer, Estimate):
                answers.append((answer, bound, case.target))
            else:
                answers.append(failure(answer) if isinstance(answer, Exception) else answer)
    scored = iter(score_all([answer for answer in answers if not isinstance(answer, Score)]))
    scores = [answer if isinstance(answer, Score) else next(scored) for answer in answers]
    for index, case in enumerate(cases):
        if isinstance(case, _Case) and case.run.warnings:
            rows = slice(index * len(methods), (index + 1) * len(methods))
            scores[rows] = [score._replace(warning=score.warning or case.run.warnings[0]) for score in scores[rows]]
    return scores


def _own(method: Any, case: _Case) -> Estimate | Exception:
    try:
        return as_estimate(method(case.run.log.copy(), case.problem.site), case.target)
    except Exception as error:
        return error


def _tracked(case: _Case, methods: list[str]) -> dict[str, Score]:
    if not methods:
        return {}
    links, site, places = case.problem
    smooth = "smoother" in methods
    try:
        replay = Replay(links, site, DEFAULT_LAG, smooth)
    except InputError as error:
        return dict.fromkeys(methods, failure(error))
    tracks = {method: replay.table(method == "smoother") for method in methods}
    course, ideal = Course(tracks[methods[0]], case.run.truth), None
    with suppress(InputError):
        ideal = Replay(links, site, DEFAULT_LAG, smooth, course.paths)
    scores = {}
    for method, track in tracks.items():
        score = course.score(track, ideal.table(method == "smoother") if ideal else None, len(places))
        scores[method] = score._replace(warning=next(iter(replay.warnings), ""))
    return scores
