"""Exploring a scenario, and what is said and saved of that."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from scenarios.definition.catalogue import load_scenario
from scenarios.definition.scenario import Scenario, repeat, variants_of
from scenarios.exploring.attempts import Attempts, Check
from scenarios.exploring.moves import possible
from scenarios.exploring.search import Search
from scenarios.prose.wording import amount, variant_text
from scenarios.report import PAGE
from scenarios.report.run_page import Chart, Failing, write_page
from scenarios.study.scoring import REPORTED, UNITS
from sim.engine.faults import (
    DROP,
    DUPLICATE,
    HOLD,
    LAG,
    LATE,
    Fault,
    Injected,
    as_fault,
    plain,
    read_faults,
    write_faults,
)
from sim.run import Run
from sim.utilities.display import View, counted
from sim.utilities.errors import InputError, choices, listing, warn
from sim.utilities.files import PathLike, refuse_existing, together, write_text
from sim.utilities.folders import holding, read_record
from sim.world.events import OFF, PARTITION, PAUSE, STEP

_RECORD, _FAULTS = "exploration.json", "faults.csv"


@dataclass(frozen=True, repr=False)
class Exploration:
    """What `explore` finds.

    Attributes:
        passed: No run failed.
        finding: The result, as a sentence.
        coverage: What was tried, as a sentence.
        complete: Every set of up to so many faults passed.
        runs: How many runs were made.
        found_after: The number of the run in which a failure first showed.
        error: The largest error (m or s), if that was sought.
        faults: Those of the failure, or of that error.
        replay: The command that repeats it.
        run: The `Run` with those faults.
    """

    passed: bool
    finding: str
    coverage: str
    complete: int
    runs: int
    found_after: int | None
    error: float | None
    faults: tuple[Injected, ...]
    replay: str
    run: Run | None = field(compare=False)
    _failing: Failing = field(default=None, compare=False)

    def __repr__(self) -> str:
        return "\n".join([self.finding, self.coverage, *[f"Replay it with: {self.replay}"] * bool(self.replay)])

    def _repr_html_(self) -> str:
        """With a row for each fault and the chart of their run, or else with how far the search went."""
        rows = pd.DataFrame({"fault": map(str, self.faults)}, range(1, len(self.faults) + 1))
        if not self.faults:
            reach = {"runs": self.runs, "faults tried in every combination": self.complete}
            rows = pd.DataFrame(reach, ["passed" if self.passed else "failed"])
        with pd.option_context("display.max_colwidth", None):
            table = View(repr(self), rows).html()
        return table + (Chart(self.run, self.finding, self._failing)._repr_html_() if self.run else "")

    def assert_passed(self) -> None:
        """For a test: fail it with the finding."""
        __tracebackhide__ = True
        if not self.passed:
            raise AssertionError(repr(self))


def explore(
    scenario: Scenario | PathLike,
    out: PathLike | None = None,
    *,
    faults: int = 2,
    runs: int = 3000,
    check: Check | None = None,
    maximise: str | None = None,
    trial: int = 0,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], object] | None = None,
    shrinking: Callable[[int], object] | None = None,
) -> Exploration:
    """Seek the smallest set of faults that makes one trial of a scenario fail.

    Args:
        scenario: Its `explore` table says which faults are allowed.
        out: A folder for the faults and the run's page.
        faults: The most in one run.
        runs: The most runs.
        check: `check(run)` fails a run by raising, or by returning false or a text.
        maximise: `position`, `time` or `range`: go on, for the largest error of that.
        trial: Which of the scenario's.
        jobs: The number of local processes. The result does not depend on it.
        overwrite: Replace files that something else has written there.
        progress: `progress(done, runs)` follows the search.
        shrinking: `shrinking(done)` says that a run has failed and is being shrunk.
    """
    scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    if faults < 1 or runs < 2 or trial < 0:
        raise InputError(f"exploring needs at least one fault, two runs and trial 0, not {faults}, {runs} and {trial}")
    if maximise is not None and maximise not in REPORTED:
        raise InputError(f"cannot maximise {maximise!r}; {choices(maximise, REPORTED)}")
    folder = None if out is None else Path(out)
    with holding(folder):
        if folder and not _is_ours(folder):
            refuse_existing([folder / name for name in (_RECORD, _FAULTS, PAGE)], overwrite)
        attempts = Attempts(scenario, trial, check, maximise)
        if not attempts.setup.explore.described:
            raise InputError(
                "no fault is allowed; under [explore], set drop, duplicate, hold, lag, restart, late, off, "
                "partition, pause or step"
            )
        warn(attempts.plain.warnings)
        search = Search(attempts, faults, runs, jobs, progress or (lambda done, total: None))
        if not search.plain.failure:
            _check_reach(attempts, search)
        search.run(shrinking)
        result = _result(scenario, trial, attempts, search, faults, folder)
        if folder:
            _save(result, folder)
    return result


def _check_reach(attempts: Attempts, search: Search) -> None:
    """Refuse a search that would pass because of a slip in its settings."""
    allowed, timeline = attempts.setup.explore, search.plain.timeline
    assert timeline is not None
    known = {"kinds": {kind for _, _, kind, _ in timeline.receptions}, "restart": set(timeline.moments)}
    known["nodes"] = known["restart"]
    for key, names in known.items():
        for name in own if isinstance(own := getattr(allowed, key), tuple) else ():
            # A kind may be sent only after a fault, so one that resembles no other is let pass.
            mend = choices(name, sorted(names), 0.8)
            if name not in names and (key != "kinds" or mend.startswith("did")):
                raise InputError(f"explore.{key}: the run without faults has no {name!r}; {mend}")
    if unjudged := attempts.unjudged():
        raise InputError(
            f"the run without faults reports no {listing(unjudged)} after settle, so there is none to judge"
        )
    on_messages = allowed.drop or allowed.duplicate or allowed.hold or allowed.lag
    actions = {fault.action for fault in possible(attempts, search.plain)}
    if short := [name for name in (OFF, PARTITION, PAUSE, STEP) if getattr(allowed, name) and name not in actions]:
        raise InputError(f"explore.{short[0]}: the run is too short for that, and to recover from it; raise duration")
    if allowed.late and LATE not in actions:
        warn(["no script makes a delayed send that could be late, so none was tried"])
    if on_messages and not actions & {DROP, DUPLICATE, HOLD, LAG}:
        warn(["no script reads a message that could have a fault, so only a check could see one; none was tried"])


def told(faults: tuple[Injected, ...], what: str) -> str:
    """A sentence from faults and a clause."""
    if not faults:
        return f"With no fault at all, {what}."
    *first, last = map(str, faults)
    return f"When {', '.join(first)}{' and ' * bool(first)}{last}, {what}."


def _result(
    scenario: Scenario, trial: int, attempts: Attempts, search: Search, most: int, folder: Path | None
) -> Exploration:
    shown = search.failure or (search.worst if attempts.maximise else None)
    coverage = _coverage(scenario, trial, attempts, search, most)
    counts = (search.complete, search.runs, search.found_after or None)
    if shown is None:
        return Exploration(True, "Nothing failed.", coverage, *counts, None, (), "", None)
    run, error = attempts.run(shown.faults)
    failure = attempts.failure(run, error)
    if shown.failure and not failure:
        raise InputError(f"a failure did not repeat, so the scripts or the check keep state: {shown.failure}")
    listed = [tuple(own) if isinstance(own, Fault) else plain(own) for own in shown.faults]
    replay = repeat(scenario, 0, trial, str(folder / _FAULTS) if folder else listed)
    finding = told(shown.faults, failure or f"{attempts.worst_text(run)}, the largest error found")
    size = None if search.failure else shown.error
    return Exploration(
        not failure, finding, coverage, *counts, size, shown.faults, replay, run, attempts.failing_report(run, finding)
    )


def _coverage(scenario: Scenario, trial: int, attempts: Attempts, search: Search, most: int) -> str:
    complete, sets, failed = search.complete, search.sets, search.failure
    if failed and not failed.faults:
        return "No fault was tried."
    if failed:
        fewest = len(failed.faults) <= complete + 1
        claim = "No fewer faults make it fail" if fewest else "None of these faults can be left out"
        rest = "" if fewest else f", but only sets of up to {complete} were all tried"
        return f"Found in run {search.found_after:,}. {claim}{rest}."
    setup, values = attempts.setup, variants_of(scenario)[0].values
    receptions = len({own.address for own in possible(attempts, search.plain) if isinstance(own, Fault) and own.sender})
    judged = ["exceptions", f"stalls of what ends without faults ({counted(len(attempts.ending), 'function')})"]
    judged += [f"{name} errors past {amount(limit, UNITS[name])}" for name, limit in attempts.tolerances.items()]
    if setup.explore.recover:
        judged.append(f"no recovery to {amount(setup.tolerance.time, 's')} within {setup.explore.recover:g} s")
    variant = f" with {variant_text(values, list(values))}" * bool(values)
    lines = [
        f"Runs: {search.runs:,}, of trial {trial} of seed {setup.seed}{variant}.",
        f"Faults: {setup.explore.described}. Without faults, {receptions:,} receptions are open to them.",
        *(f"Sets of {size}: {_tried(sets[size], size <= complete)}." for size in range(1, most + 1)),
        f"Looked for: {'; '.join(judged + ['failed checks'] * bool(attempts.checks))}.",
    ]
    return "\n".join(lines)


def _tried(count: int, is_all: bool) -> str:
    if is_all:
        return f"all {count:,}"
    return f"a sample of {count:,}; more runs would cover more" if count else "none; more runs would reach them"


def _is_ours(folder: Path) -> bool:
    """Whether the folder holds an earlier exploration, whose faults nobody has edited."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        recorded = [as_fault(own) for own in read_record(folder / _RECORD)["faults"]]
        return not (folder / _FAULTS).exists() or read_faults(folder / _FAULTS) == recorded
    return False


def _save(result: Exploration, folder: Path) -> None:
    record = {name: value for name, value in vars(result).items() if name not in ("run", "_failing")}
    record |= {"faults": list(map(plain, result.faults)), "format": 1}
    with together() as batch:
        if result.run is None:
            batch.remove(folder / name for name in (_FAULTS, PAGE))
        else:
            write_page(result.run, folder / PAGE, result.finding, failing=result._failing)
            write_faults(result.faults, folder / _FAULTS)
        write_text(folder / _RECORD, json.dumps(record, indent=2, ensure_ascii=False) + "\n")
