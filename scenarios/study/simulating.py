"""The runs of some trials, with all the work shared that can be."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise

from estimators.methods import METHODS
from estimators.model.observations import UndeterminedError
from scenarios.definition.scenario import Scenario, methods_of, repeat, variants_of
from scenarios.definition.setup import OPTIMISED
from scenarios.definition.variant import Stage
from scenarios.study.scoring import Target
from sim.engine.events import ScriptError
from sim.recording.truth import lost_count
from sim.run import Run, share_site, with_noise
from sim.utilities.errors import InputError
from sim.utilities.files import naming

COSTS = ("transmissions", "receptions", "lost", "airtime", "reordered", "overtaken", "overlapped")
Costs = tuple[float, ...]
_NOISE_KEYS = ("sigma", "tx_sigma")
# At most so many short runs are made ahead of their turn, and only for a study of at least so many trials at a time.
_MOST_AHEAD, _FEWEST_TOGETHER = 500, 2


@dataclass
class Simulated:
    """A run, with what it shares with those that differ from it only in stamp noise."""

    run: Run
    costs: Costs
    target: Target | None = None

    @classmethod
    def of(cls, run: Run) -> "Simulated":
        truth = run.truth
        received, lost = truth.fates["received"], lost_count(truth)
        return cls(run, (truth.transmission_count, received, lost, truth.airtime, *truth.disorder.values()))


def is_quick(scenario: Scenario) -> bool:
    """Whether all its runs are short schedules, which are simulated and solved many at a time."""
    with suppress(InputError):
        is_static = all(method in METHODS for method in methods_of(scenario).values())
        return is_static and all(any(own.together(map(own.stage, [0]))) for own in variants_of(scenario))
    return False


class Simulator:
    """Variants share a trial's graph and world, and if it `shares_runs`, one run serves every level of stamp noise
    unless a script reacted to its stamps. Short schedules are simulated for many trials at once.
    """

    def __init__(self, scenario: Scenario, keep_going: bool, reporting: bool, shares_runs: bool) -> None:
        self._scenario, self._keep_going, self._reporting = scenario, keep_going, reporting
        variants = self._variants = variants_of(scenario)
        # For each variant, the number of its kind of stage, and the first variant that differs only in stamp noise.
        self._stagings = [0, *accumulate(not own.has_stages_of(before) for before, own in pairwise(variants))]
        firsts: dict[object, int] = {}
        self._leaders = list(range(len(variants)))
        for number, variant in enumerate(variants):
            if shares_runs and variant.setup.order != OPTIMISED:
                same = tuple(value for key, value in variant.values.items() if key not in _NOISE_KEYS)
                self._leaders[number] = firsts.setdefault(same, number)
        self._followed = {leader for number, leader in enumerate(self._leaders) if leader != number}
        self._stages: dict[tuple[int, int], Stage] = {}

    def runs(self, trials: range) -> Iterator[tuple[int, int, Simulated | InputError]]:
        """Each trial and variant's number with its run, or the error that counts as its failure."""
        leaders = sorted(set(self._leaders))
        step = max(_MOST_AHEAD // len(leaders), 1)
        for start in range(0, len(trials), step):
            some = trials[start : start + step]
            ahead = self._together(some, leaders)
            for trial in some:
                yield from self._of_trial(trial, ahead)

    def _together(self, trials: range, numbers: list[int]) -> dict[tuple[int, int], Simulated]:
        ahead, latest = {}, dict[int, Run]()
        for number in numbers if len(trials) >= _FEWEST_TOGETHER and not self._reporting else ():
            # A run by itself will meet any error again, and say in which trial.
            with suppress(InputError):
                runs = self._variants[number].together(self._stage(trial, number) for trial in trials)
                for trial, run in zip(trials, runs, strict=False):
                    if run:
                        share_site(run, latest.get(trial, run))
                        ahead[trial, number], latest[trial] = Simulated.of(run), run
        return ahead

    def _stage(self, trial: int, number: int) -> Stage:
        if (key := (trial, self._stagings[number])) not in self._stages:
            self._stages[key] = self._variants[number].stage(trial)
        return self._stages[key]

    def _of_trial(
        self, trial: int, ahead: dict[tuple[int, int], Simulated]
    ) -> Iterator[tuple[int, int, Simulated | InputError]]:
        shared: dict[int, Simulated] = {}
        for number, variant in enumerate(self._variants):
            first, setup = shared.get(self._leaders[number]), variant.setup
            if first and (run := with_noise(first.run, setup.sigma, setup.tx_sigma)):
                yield trial, number, Simulated(run, first.costs, first.target)
            else:
                own = ahead.pop((trial, number), None) or self._alone(trial, number)
                if number in self._followed and isinstance(own, Simulated):
                    shared[number] = own
                yield trial, number, own
            if self._stagings[number + 1 : number + 2] != [self._stagings[number]]:
                self._stages.pop((trial, self._stagings[number]), None)

    def _alone(self, trial: int, number: int) -> Simulated | InputError:
        variant = self._variants[number]
        values = ", ".join(f"{key} = {value}" for key, value in variant.values.items())
        try:
            with naming(f"trial {trial}" + f" with {values}" * bool(values)):
                simulate = variant.prepared(trial, self._stage(trial, number))
                return Simulated.of(simulate(reporting=self._reporting or bool(variant.setup.energy)))
        except ScriptError as error:
            error.args = (f"{error}; repeat it with: {repeat(self._scenario, number, trial)}",)
            if not self._keep_going:
                raise
            return error
        except UndeterminedError as error:
            return error
