"""What it takes to repeat a study, and what tells it from another."""

import hashlib
import json
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from scenarios.definition.scenario import Scenario, methods_of, text_of, variants_of
from scenarios.study.identity.earlier import earlier_fingerprint
from scenarios.study.identity.libraries import our_build
from scenarios.study.identity.reach import Reach
from sim.utilities.errors import InputError, listing
from sim.utilities.version import VERSION

# These change no trial's result.
_UNCOUNTED = ("format", "title", "trials")


@dataclass(frozen=True)
class Recipe:
    """What `study.json` holds. `scenario` is the keys as TOML, and `keys` names the swept ones.

    `inputs` has a digest of each key, and of all that the user's code reaches; the `fingerprint` sums them up. Scripts
    may themselves change such a value, a list of their calls say, and `altered` has those as they left them. `build`
    is a digest of tickloc's source. A record without `inputs` has another kind of fingerprint.
    """

    title: str
    keys: list[str]
    seed: int
    scenario: str
    version: str
    fingerprint: str = ""
    format: int = 1
    build: str = ""
    inputs: dict[str, str] = field(default_factory=dict)
    altered: dict[str, str | None] = field(default_factory=dict)

    @classmethod
    def of(cls, scenario: Scenario) -> "Recipe":
        """Without the digests, which only a study that is stored needs."""
        first = variants_of(scenario)[0]
        setup = first.setup
        return cls(setup.title, list(first.values), setup.seed, text_of(scenario), VERSION)

    def with_inputs(self, reach: Reach) -> "Recipe":
        fingerprint = hashlib.sha256(json.dumps(reach.inputs, sort_keys=True).encode()).hexdigest()
        return replace(self, fingerprint=fingerprint, build=our_build(), inputs=dict(sorted(reach.inputs.items())))

    def after_running(self, reach: Reach) -> "Recipe":
        names = sorted(self.inputs.keys() | reach.inputs.keys())
        changed = [name for name in names if reach.inputs.get(name) != self.inputs.get(name)]
        return replace(self, altered={name: reach.inputs.get(name) for name in changed})

    @property
    def trials(self) -> int:
        return int(self._table["trials"])

    def difference(self, new: "Recipe", scenario: Scenario) -> str:
        """What this stored study is to the `new` one of that scenario. Empty if they differ in no more than trials."""
        if differing := sorted(self._stated ^ new._stated):
            return f"a different study (only one of the two states {listing(differing, 3)})"
        if not self.inputs:
            if self.fingerprint != earlier_fingerprint(scenario, self.trials):
                return "a different study"
        elif changed := self._changed(new.inputs):
            return f"a different study (it differs in {listing(changed, 3)})"
        return "" if self.version == new.version else f"this study as tickloc {self.version} ran it"

    def _changed(self, inputs: Mapping[str, str]) -> list[str]:
        """Names that both have come first: the others are there only because one of those changed."""
        before, after = self.inputs, self.inputs | self.altered
        names = sorted(before.keys() | inputs.keys(), key=lambda name: (name not in before or name not in inputs, name))
        return [name for name in names if inputs.get(name) not in (before.get(name), after.get(name))]

    @property
    def _table(self) -> dict[str, Any]:
        try:
            table = {key.strip().lower(): value for key, value in tomllib.loads(self.scenario).items()}
            return table | {"trials": int(table["trials"])}
        except (ValueError, TypeError, KeyError):
            raise InputError("this is not a study's record") from None

    @property
    def _stated(self) -> set[str]:
        """The dotted keys that were given. One that equals its default may still override a preset or the channel."""
        return set(_paths(self._table, "")) - {"title"}


def reach_of(scenario: Scenario) -> Reach:
    """Of each key that is stated, in every variant."""
    variants = variants_of(scenario)
    stated = {"seed"}.union(*(variant.setup.model_fields_set for variant in variants)).difference(_UNCOUNTED)
    values: dict[str, Any] = {key: [getattr(variant.setup, key) for variant in variants] for key in sorted(stated)}
    values["protocol"] = [variant.protocol for variant in variants]
    if "floor_plan" in values:
        values["floor_plan"] = [list(variant.walls) for variant in variants]
    values["methods"] = methods_of(scenario)
    values["sweep"] = [variant.values for variant in variants]
    return Reach({f"the key {key}": value for key, value in values.items()})


def _paths(value: Any, above: str) -> Iterator[str]:
    if isinstance(value, dict):
        for key, entry in value.items():
            yield from _paths(entry, f"{above}.{key.strip().lower()}" if above else key.strip().lower())
    elif isinstance(value, list) and any(isinstance(entry, dict | list) for entry in value):
        for number, entry in enumerate(value):
            yield from _paths(entry, f"{above}.{number}")
    else:
        yield above
