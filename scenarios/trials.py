"""Running a range of trials: every variant on the same worlds, and every method on the same logs."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

from estimators.methods import BOUND, METHODS, Problem, solve_all
from estimators.observations import UndeterminedError
from estimators.result import Estimate
from estimators.tracking.recorded import DEFAULT_LAG, Replay
from scenarios.scenario import Scenario, methods_of, variants_of
from scenarios.scoring import BLANK, Course, Entry, Score, Target, as_estimate, failure, score_all
from scenarios.setup import OPTIMISED, TRACKERS
from scenarios.variant import Variant
from sim.log.errors import InputError, TicklocWarning
from sim.log.files import naming
from sim.run import Run, links_of, with_noise

COSTS = ("transmissions", "receptions", "lost", "airtime", "reordered", "overtaken", "overlapped")
# Logs wait to be solved together until they hold this many links.
_BATCH_LINKS = 100_000
_NOISE_KEYS = ("sigma", "tx_sigma")


@dataclass(frozen=True)
class _Case:
    """One variant's run in one trial, with the columns that all its rows share."""

    common: dict[str, Any]
    run: Run
    problem: Problem
    target: Target


def run_trials(scenario: Scenario, trials: range) -> pd.DataFrame:
    """A row for each trial, variant and method."""
    methods = methods_of(scenario)
    rows: list[Score] = []
    waiting: list[_Case] = []
    links = 0
    with warnings.catch_warnings():
        # They are kept in the rows instead.
        warnings.simplefilter("ignore", TicklocWarning)
        for trial in trials:
            for common, staged in _staged(variants_of(scenario), trial):
                if isinstance(staged, InputError):
                    rows += [common | {"method": name} | BLANK | failure(staged) for name in methods]
                    continue
                waiting.append(_Case(common, *staged))
                links += len(waiting[-1].problem.links)
                if links > _BATCH_LINKS:
                    rows += _solved(waiting, methods)
                    waiting, links = [], 0
        rows += _solved(waiting, methods)
    columns = zip(*(row.values() for row in rows), strict=True)
    return pd.DataFrame(dict(zip(rows[0], map(list, columns), strict=True)))


def _staged(
    variants: list[Variant], trial: int
) -> Iterator[tuple[dict[str, Any], tuple[Run, Problem, Target] | InputError]]:
    """Variants that differ only in stamp noise share one simulation, unless a script reacted to its stamps."""
    shared: dict[object, tuple[Run, Target, dict[str, Any]]] = {}
    for number, variant in enumerate(variants):
        setup = variant.setup
        same = tuple(value for key, value in variant.values.items() if key not in _NOISE_KEYS)
        first, target, costs = shared.get(same, (None, None, dict.fromkeys(COSTS, math.nan)))
        run = with_noise(first, setup.sigma, setup.tx_sigma) if first else None
        common = {"variant": number, **variant.values, "trial": trial}
        if run is None:
            try:
                with naming(f"trial {trial}"):
                    run, target = variant.simulate(trial), None
            except UndeterminedError as error:
                yield common | costs, error
                continue
            costs = _costs(run)
        site = run.site
        try:
            links = links_of(run)
        except InputError as error:
            yield common | costs, error
            continue
        target = target or Target(run.truth, site, links.names)
        if setup.order != OPTIMISED and any(key in variant.values for key in _NOISE_KEYS):
            shared[same] = (run, target, costs)
        yield common | costs, (run, Problem(links, site, target.places), target)


def _costs(run: Run) -> dict[str, Any]:
    truth = run.truth
    fates = truth.fates
    counts = (truth.transmission_count, fates["received"], sum(fates.values()) - fates["received"], truth.airtime)
    return dict(zip(COSTS, map(float, (*counts, *truth.disorder.values())), strict=True))


def _solved(cases: list[_Case], methods: Mapping[str, Any]) -> list[Score]:
    ours = [name for name, method in methods.items() if method in METHODS]
    trackers = [method for method in methods.values() if method in TRACKERS]
    problems = [case.problem for case in cases]
    outcomes = solve_all(problems, [*ours, BOUND]) if len(trackers) < len(methods) else [{} for _ in cases]
    rows: list[Score] = []
    entries: dict[int, Entry] = {}
    for case, outcome in zip(cases, outcomes, strict=True):
        bound = found if isinstance(found := outcome.get(BOUND), Estimate) else None
        tracked = _tracked(case, trackers)
        for name, method in methods.items():
            answer = tracked.get(name) or (_own(method, case) if callable(method) else outcome[name])
            row = {**case.common, "method": name, **BLANK}
            if isinstance(answer, Estimate):
                entries[len(rows)] = (answer, bound, case.target)
            else:
                row |= failure(answer) if isinstance(answer, Exception) else answer
            rows.append(row)
    for index, score in zip(entries, score_all(list(entries.values())), strict=True):
        rows[index] |= score
    for index, row in enumerate(rows):
        row["warning"] = row["warning"] or next(iter(cases[index // len(methods)].run.warnings), "")
    return rows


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
    note = {"warning": replay.warnings[0] if replay.warnings else ""}
    return {
        method: course.score(track, ideal.table(method == "smoother") if ideal else None, len(places)) | note
        for method, track in tracks.items()
    }
