"""A scenario: the keys that describe a study, and the variants that its sweep makes of them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations, islice, product
from pathlib import Path
from typing import Any

from scenarios.definition.keys import as_toml, assigned, column, dotted, flattened, label, steps
from scenarios.definition.plugins import Origin
from scenarios.definition.protocols import checked_options, find_protocol, parameters, usual_methods
from scenarios.definition.repeating import repeat_line
from scenarios.definition.setup import ONLINE, Setup
from scenarios.definition.variant import Plan, Variant
from sim.engine.faults import Faults
from sim.run import Run, with_origin
from sim.utilities.errors import MAX_TRIALS, MAX_VARIANTS, InputError, LimitError, check_limit, choices
from sim.utilities.files import PathLike
from sim.utilities.settings import toml_text
from sim.world.floor.floor_plans import walls_of
from sim.world.floor.walls import Walls, as_walls

_UNSWEPT = ("format", "title", "trials", "methods", "sweep")


class Scenario:
    """A world and a protocol to simulate, and a Monte Carlo study of them. Its keywords are a scenario file's keys.

    Wherever a file names code, Python may pass the function itself; a `Clock` may stand for a `[clock]` table, and so
    on.

    Args:
        keys: `protocol` and its `options`, `order` and `optimise`; `duration` (s); `sigma` and `tx_sigma` (s);
            `trials`, `seed` and `methods`; `settle`, `tolerance` and `sample_interval`; `layout`, `nodes` and `links`,
            or `graph`; `clock`, `clocks`, `channel`, `radio` and `energy`; `events` and `churn`; `walls`, `floor_plan`
            and `plan`; `explore`; `reference` and `ideal_reference`; `site`; `sweep`; `title` and `format`.
            docs/topics/scenarios.md describes each.
    """

    def __init__(self, _origin: Origin | None = None, /, **keys: Any) -> None:
        self._origin = _origin or Origin(Path.cwd())
        self._keys, self._sweep = split_sweep(keys)
        count = math.prod(map(len, self._sweep.values()))
        check_limit(count, MAX_VARIANTS, "variants", "sweep fewer values")
        shown = {key: _distinct(key, column(values)) for key, values in self._sweep.items()}
        self._walls: list[tuple[tuple[Any, Any], Walls]] = []
        self._variants = [
            self._variant({key: (self._sweep[key][i], shown[key][i]) for key, i in zip(shown, picks, strict=True)})
            for picks in product(*(range(len(values)) for values in shown.values()))
        ]
        setup = self._variants[0].setup
        usual = dict.fromkeys(name for variant in self._variants for name in usual_methods(variant.protocol))
        methods = setup.methods if "methods" in setup.model_fields_set else tuple(usual)
        self._methods = dict(zip(_distinct("methods", list(map(label, methods))), methods, strict=True))
        check_limit(count * setup.trials, MAX_TRIALS, "trials over all variants", "ask for fewer")
        changed = [steps(key) for key, _ in self._origin.changes]
        is_narrowed = "protocol" in self._sweep and ["protocol"] in changed
        _check_used(self._variants, {path[-1] for path in changed} if is_narrowed else None)

    def _variant(self, values: Mapping[str, tuple[Any, Any]]) -> Variant:
        keys = self._keys
        for key, (value, _) in values.items():
            keys = assigned(keys, steps(key), value)
        setup = Setup(**self._origin.with_code(keys))
        protocol = find_protocol(setup.protocol, self._origin)
        shown = {key: text for key, (_, text) in values.items()}
        return Variant(shown, setup, protocol, checked_options(protocol, setup.options), self._walls_of(setup))

    def _walls_of(self, setup: Setup) -> Walls:
        """Variants that have the same walls share them, and a floor plan is read only once."""
        for (walls, plan), found in self._walls:
            if walls == setup.walls and plan == setup.floor_plan:
                return found
        plan = setup.floor_plan
        found = as_walls([*setup.walls, *(walls_of(plan, self._origin.located(plan.file)) if plan else ())])
        self._walls.append(((setup.walls, plan), found))
        return found

    def __repr__(self) -> str:
        return f"Scenario({', '.join(f'{key}={value!r}' for key, value in self.keys.items())})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Code that is named by its path is loaded again in the process that needs it.
        return _rebuilt, (self._origin, self.keys)

    @property
    def keys(self) -> dict[str, Any]:
        """The keys as they were given."""
        return {**self._keys, **({"sweep": self._sweep} if self._sweep else {})}

    def changed(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> "Scenario":
        """A copy with other values for some dotted keys, as `--set` gives them.

        Args:
            changes: Such as `{"options.period": 0.2}`.
            more: The same for keys with no dot.
        """
        return with_changes(self._origin, self.keys, {**(changes or {}), **more})

    def simulate(
        self,
        trial: int = 0,
        stream_to: PathLike | None = None,
        *,
        faults: Faults | None = None,
        trace: bool = False,
        payloads: bool = False,
    ) -> Run:
        """The very run that a study makes for a trial, with each swept key at its first value.

        Args:
            trial: Its number, from 0.
            stream_to: As for `simulate`.
            faults: As for `simulate`.
            trace: As for `simulate`.
            payloads: As for `simulate`.
        """
        self._variants[0].check()
        run = self._variants[0].prepared(trial)(stream_to=stream_to, faults=faults, trace=trace, payloads=payloads)
        return of_trial(run, self, trial)

    def plan(self, trial: int = 0) -> Plan:
        """That trial's `(schedule, site, positions, graph)`, for the design functions in `estimators`."""
        return self._variants[0].plan(trial)


def variants_of(scenario: Scenario) -> list[Variant]:
    return scenario._variants


def text_of(scenario: Scenario) -> str:
    """Its keys as TOML."""
    setup = scenario._variants[0].setup
    return toml_text(as_toml({"format": 1, "seed": setup.seed, "trials": setup.trials, **scenario.keys}))


def of_trial(run: Run, scenario: Scenario, trial: int) -> Run:
    """The run, which if it is exported will say how to repeat it."""
    return with_origin(run, partial(_origin_of_run, scenario, trial))


def _origin_of_run(scenario: Scenario, trial: int) -> dict[str, Any]:
    return {"seed": scenario._variants[0].setup.seed, "trial": trial, "scenario": text_of(scenario)}


def methods_of(scenario: Scenario) -> dict[str, Any]:
    """Each method's name in the results, and the method: the same name, or a user's function."""
    return scenario._methods


def origin_of(scenario: Scenario) -> Origin:
    return scenario._origin


def with_keys(scenario: Scenario, keys: Mapping[str, Any]) -> Scenario:
    """With these top-level keys replaced whole. It no longer comes from a file that could repeat it."""
    return Scenario(replace(scenario._origin, source=None), **scenario.keys | dict(keys))


def repeat(scenario: Scenario, variant: int, trial: int, faults: object = None) -> str:
    """The command, or the Python, that repeats a variant's run in one trial."""
    swept = dict(zip(scenario._sweep, next(islice(product(*scenario._sweep.values()), variant, None)), strict=True))
    return repeat_line(scenario._origin, swept if variant else {}, trial, faults)


def _rebuilt(origin: Origin, keys: dict[str, Any]) -> Scenario:
    return Scenario(origin, **keys)


def split_sweep(keys: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    plain = {key.strip().lower(): value for key, value in keys.items()}
    if len(plain) < len(keys):
        raise InputError("a key is given twice, in different letter case; keep one")
    table, sweep = plain.pop("sweep", {}), {}
    if not isinstance(table, Mapping):
        raise InputError("sweep: write a table of keys, each with a list of values")
    for key, given in flattened(table):
        values = given.tolist() if hasattr(given, "tolist") else given
        if not isinstance(values, list | tuple | range) or not values:
            raise InputError(f"sweep.{key}: write a list of at least one value")
        if steps(key)[0] in _UNSWEPT:
            raise InputError(f"sweep.{key}: this key is the same for a whole study; move it out of the sweep")
        sweep[key] = list(values)
    return plain, sweep


def with_changes(origin: Origin, keys: Mapping[str, Any], changes: Mapping[str, Any]) -> Scenario:
    """A swept key stays a column of the results. A list for a key that takes one value starts a sweep."""
    plain, sweep = split_sweep(keys)
    lists, origin = {}, replace(origin, changes=(*origin.changes, *changes.items()))
    for given, value in changes.items():
        path = steps(given)
        key = dotted(path)
        if path[0] == "sweep":
            sweep = split_sweep({"sweep": value if path == ["sweep"] else sweep | {dotted(path[1:]): value}})[1]
        elif key in sweep:
            sweep[key] = value if _depth(value) > _depth(sweep[key][0]) else [value]
        else:
            plain = assigned(plain, path, value)
            if isinstance(value, list) and path[0] not in _UNSWEPT:
                lists[key] = value
    try:
        return Scenario(origin, **plain, sweep=sweep)
    except InputError:
        for count in range(1, len(lists) + 1):
            for swept in combinations(lists, count):
                try:
                    return Scenario(origin, **plain, sweep=sweep | {key: lists[key] for key in swept})
                except LimitError:
                    raise
                except InputError:
                    continue
        raise


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else 0


def _distinct(key: str, labels: list[Any]) -> list[Any]:
    if len(set(labels)) < len(labels):
        twice = next(entry for entry in labels if labels.count(entry) > 1)
        raise InputError(f"{key}: two entries would both be shown as {twice!r}; remove or rename one")
    return labels


def _check_used(variants: list[Variant], only: set[str] | None) -> None:
    """In a sweep over protocols a key may suit only some of them, but one that suits none is a slip.

    Where the sweep has been narrowed, the options of the protocols left out are no slip, so `only` some are checked.
    """
    taken = {name for variant in variants for name in parameters(variant.protocol, variant.setup.options)}
    for name in (name for variant in variants for name in variant.setup.options if name not in taken):
        if only is None or name in only:
            raise InputError(f"options.{name}: no protocol here takes it; {choices(name, sorted(taken) or ['none'])}")
    if ONLINE in variants[0].setup.methods and all(variant.scheduled for variant in variants):
        raise InputError("methods: online scores what a script reports, and a schedule reports nothing; remove it")
    ordered = any(variant.setup.order != "round-robin" for variant in variants)
    if ordered and not any(variant.scheduled for variant in variants):
        raise InputError("order: only two-way, atpl and a schedule's file have an order, not a script; remove the key")
