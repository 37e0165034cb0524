"""One run under some faults, and whether it fails."""

import math
import warnings
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scenarios.definition.scenario import Scenario, variants_of
from scenarios.prose.wording import amount
from scenarios.study.scoring import REPORTED, UNITS
from sim.engine.events import ScriptError
from sim.engine.faults import LATE, RESTART, Address, Fault, Faults, Injected
from sim.engine.leftovers import Waiting
from sim.recording.agreement import has_recovered
from sim.run import Run, leftovers_of, reported_of, trace_of
from sim.utilities.decimals import FEMTO
from sim.utilities.display import counted
from sim.utilities.errors import InputError, TicklocWarning
from sim.world.events import PAUSE, STEP, Event

Check = Callable[[Run], Any]
# A true time in seconds, and the reception that a node's scripts were given then; None is a timer.
Moment = tuple[float, Address | None]

# A script that is still going when the run is stopped gets this many durations to end.
_PATIENCE = 4
# Of each clock, where time error is judged. It is a prime, so as to keep step with no period.
_SAMPLES = 211


class Timeline(NamedTuple):
    """When each reception's frame ended, those `times` sorted, and what each node's scripts were given, in order.

    `sends` has the times at which delayed sends were asked for.
    """

    receptions: dict[Address, float]
    times: list[float]
    moments: dict[str, list[Moment]]
    sends: dict[Address, float]

    def time_of(self, fault: Injected) -> float:
        if isinstance(fault, Event):
            return fault.at
        if fault.action == RESTART:
            return fault.seconds
        return (self.sends if fault.action == LATE else self.receptions).get(fault.address, 0.0)


class Tried(NamedTuple):
    """The faults that took effect, what went wrong if anything did, and the error that is to be made largest."""

    faults: tuple[Injected, ...]
    failure: str
    error: float
    timeline: Timeline | None


class Attempts:
    """Runs one trial of a scenario's first variant. With `maximise`, that quantity's tolerance fails no run."""

    def __init__(self, scenario: Scenario, trial: int, check: Check | None = None, maximise: str | None = None) -> None:
        self._arguments = (scenario, trial, check, maximise)
        self._variant, self._trial, self.maximise = variants_of(scenario)[0], trial, maximise
        self.setup = self._variant.setup
        self.checks = [own for own in (self.setup.explore.check, check) if own]
        self.tolerances = {name: limit for name in REPORTED if (limit := getattr(self.setup.tolerance, name))}
        # Then the time is judged among the nodes, and only once they have had so long.
        self._recovery = self.setup.explore.recover and (self.setup.explore.recover, self.tolerances.pop("time"))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    @cached_property
    def _simulate(self) -> Callable[..., Run]:
        self._variant.check()
        return self._variant.prepared(self._trial)

    def run(self, faults: Faults, **changes: Any) -> tuple[Run, ScriptError | None]:
        setup = self.setup
        samples = _SAMPLES if "time" in (*self.tolerances, self.maximise) or self.checks or self._recovery else 1
        interval = setup.sample_interval or setup.duration / samples
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TicklocWarning)
            try:
                return self._simulate(faults=faults, sample_interval=interval, **changes), None
            except ScriptError as error:
                if error.run is None:
                    raise
                return error.run, error

    def __call__(self, faults: Iterable[Injected]) -> Tried:
        run, error = self.run(faults)
        worst = self._worst(run, self.maximise)[0] if self.maximise and not error else math.nan
        return Tried(run.faults, self.failure(run, error, unless=self.maximise), worst, _timeline(run))

    def failure(self, run: Run, error: ScriptError | None, unless: str | None = None) -> str:
        """What went wrong, as a clause, or nothing."""
        if error:
            return f"a script fails, in {error}"
        return self._stall(run) or self._past_tolerance(run, unless) or self._unrecovered(run) or self._checked(run)

    @cached_property
    def plain(self) -> Run:
        """The run without faults."""
        first, second = (self.run(())[0] for _ in range(2))
        if _timeline(first) != _timeline(second):
            raise InputError(
                "two runs without faults differ, so no failure could be replayed; draw random numbers from node.rng, "
                "and keep no state from one run to the next"
            )
        return first

    @cached_property
    def ending(self) -> set[tuple[str, str]]:
        """The node and function of the processes that always end without faults."""
        left = leftovers_of(self.plain)
        return left.ended - {(own.node, own.script) for own in left.waiting}

    def _stall(self, run: Run) -> str:
        def stuck(run: Run) -> list[Waiting]:
            waiting = leftovers_of(run).waiting
            return [own for own in waiting if (own.node, own.script) in self.ending and own.started < duration]

        duration = math.inf if self._variant.scheduled else self.setup.duration
        if (found := stuck(run)) and not leftovers_of(run).quiet:
            longer, error = self.run(run.faults, duration=_PATIENCE * duration)
            found = [] if error else stuck(longer)
        if not found:
            return ""
        node, script, _, line, waits_for = found[0]
        return f"{node}'s {script}, which ends without faults, never does: it waits for {waits_for} at {line}"

    def _worst(self, run: Run, quantity: str) -> tuple[float, str, tuple[str, float] | None]:
        """The size of the largest error after `settle`, a clause that tells of it, and its node and time."""
        reported = reported_of(run)
        errors = reported.errors(quantity)
        errors = errors.where(errors.time >= self.setup.settle)
        if not len(errors.value):
            return math.nan, "", None
        time, node, peer, error, _ = errors.where(np.argmax(np.abs(errors.value)))  # type: ignore[arg-type]
        what = f"{reported.names[node]}'s reported {quantity}" + f" to {reported.names[peer]}" * bool(peer != node)
        clause = f"{what} is {amount(float(abs(error)), UNITS[quantity])} off at {time:.6g} s"
        return float(abs(error)), clause, (reported.names[node], float(time))

    def failing_report(self, run: Run, finding: str) -> tuple[str, float] | None:
        """The node and the time of the error that a finding tells of, if it tells of one."""
        each = (self._worst(run, quantity) for quantity in (*self.tolerances, self.maximise) if quantity)
        return next((report for _, clause, report in each if clause and clause in finding), None)

    def worst_text(self, run: Run) -> str:
        return self._worst(run, self.maximise)[1] if self.maximise else ""

    def _past_tolerance(self, run: Run, unless: str | None) -> str:
        for quantity, limit in self.tolerances.items():
            if quantity != unless and (worst := self._worst(run, quantity))[0] > limit:
                return f"{worst[1]}, past the tolerance of {amount(limit, UNITS[quantity])}"
        return ""

    def _unrecovered(self, run: Run) -> str:
        if not self._recovery:
            return ""
        (within, tolerance), agreement = self._recovery, run.agreement
        times = agreement.index.to_numpy()
        is_due = times >= max(self.setup.settle, within)
        for start, end in _disturbances(run):
            is_due &= (times < start) | (times >= end + within)
        if not len(failing := np.flatnonzero(is_due & ~has_recovered(agreement, tolerance))):
            return ""
        (state,) = agreement.iloc[failing[:1]].to_dict("records")
        if not state.get("elected", True):
            what = f"has {counted(state['roots'], 'root')} in {counted(state['parts'], 'connected part')}"
            what += ", but not all nodes follow them" * (state["roots"] == state["parts"])
        elif state["missing"]:
            what = f"has {counted(state['missing'], 'node')} with no time"
        else:
            what = (
                f"has times {amount(state['part_spread'], 's')} apart, past the tolerance of {amount(tolerance, 's')}"
            )
        return f"the network does not recover within {within:g} s: at {times[failing[0]]:.6g} s it {what}"

    def unjudged(self) -> list[str]:
        """The quantities that are asked about, but that the run without faults does not report."""
        asked = dict.fromkeys([*self.tolerances, *[self.maximise] * bool(self.maximise)])
        return [name for name in asked if name and math.isnan(self._worst(self.plain, name)[0])]

    def _checked(self, run: Run) -> str:
        for check in self.checks:
            name = f"the check {getattr(check, '__name__', '')}".rstrip()
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", TicklocWarning)
                    answer = check(run)
            except Exception as error:
                return f"{name} raises {type(error).__name__}: {error}".rstrip(": ")
            if not (answer is None or isinstance(answer, str | bool | np.bool_)):
                raise InputError(f"{name} must return None, true or false, or what is wrong as text; not {answer!r}")
            if isinstance(answer, str) and answer:
                return f"{name} says: {answer}"
            if answer is not None and not isinstance(answer, str) and not answer:
                return f"{name} fails"
        return ""


def _disturbances(run: Run) -> list[tuple[float, float]]:
    """The true times at which each event and each fault begins and ends."""
    events = run.events[["at", "action", "seconds"]].itertuples(index=False)
    spans = [(at, at + {PAUSE: seconds, STEP: max(0.0, -seconds)}.get(action, 0.0)) for at, action, seconds in events]
    if faults := [own for own in run.faults if isinstance(own, Fault) and own.action != RESTART]:
        starts = map(_timeline(run).time_of, faults)
        spans += [(start, start + own.seconds) for start, own in zip(starts, faults, strict=True)]
    return spans


def _timeline(run: Run) -> Timeline:
    trace = trace_of(run)
    assert trace is not None
    moments: dict[str, list[Moment]] = {}
    for time, node, reception in sorted(trace.steps, key=lambda step: step.time):
        moments.setdefault(node, []).append((time / FEMTO, reception))
    receptions = {address: time / FEMTO for address, time in trace.receptions.items()}
    sends = {address: time / FEMTO for address, time in trace.delayed_sends.items()}
    return Timeline(receptions, sorted(receptions.values()), moments, sends)
