"""Validated settings: the one base class for what is written in TOML or passed in Python."""

import re
import tomllib
from collections.abc import Callable, Mapping
from functools import cache
from typing import Annotated, Any, Self, TypeVar

import tomli_w
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from sim.utilities.errors import MAX_SETTINGS_BYTES, InputError, choices, warn
from sim.utilities.files import PathLike, naming
from sim.utilities.sources import Source, read_text


def _as_name(value: object) -> object:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _no_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def _as_whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53 else value


def _as_list(value: Any) -> object:
    return value.tolist() if hasattr(value, "tolist") else value


Name = Annotated[str, BeforeValidator(_as_name), Field(min_length=1)]
Number = Annotated[float, BeforeValidator(_no_flag), Field(ge=-1e18, le=1e18)]
# A count, which may be written as 1e3.
Whole = Annotated[int, Field(strict=True), BeforeValidator(_as_whole)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Point = Annotated[tuple[Number, ...], BeforeValidator(_as_list), Field(min_length=2, max_length=3)]
Series = Annotated[tuple[tuple[Number, Number], ...], BeforeValidator(_as_list), Field(min_length=1)]


def lower(value: object) -> object:
    """Keywords are the same in any letter case."""
    return value.strip().lower() if isinstance(value, str) else value


class Settings(BaseModel):
    """Frozen, with unknown keys refused, and errors that name the key."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(explain(error)) from None

    # Without this mark pydantic would call __init__ for nested tables, and errors would lose their path.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="wrap")
    @classmethod
    def _tidy(cls, values: Any, validate: Callable[[Any], Self]) -> Self:
        if not isinstance(values, dict | Mapping):
            return validate(values)
        tidy = dict(values) if _keys_of(cls).issuperset(values) else cls._with_known_keys(values)
        settings = validate(cls._with_defaults(dict(tidy)))
        # What a preset filled in was not stated, and must give way if the preset is changed.
        settings.model_fields_set.intersection_update(tidy)
        return settings

    @classmethod
    def _with_known_keys(cls, values: Mapping[Any, Any]) -> dict[str, Any]:
        tidy: dict[str, Any] = {}
        known = cls.model_fields
        for key, value in values.items():
            name = str(lower(key))
            if name not in known:
                below = [
                    f"{t}.{name}" for t, own in known.items() if name in getattr(own.annotation, "model_fields", ())
                ]
                mend = f"did you mean {below[0]!r}?" if below else choices(name, known)
                raise ValueError(f"unknown key {key!r}; {mend}")
            if name in tidy:
                raise ValueError(f"the key {name!r} is given twice; keep one")
            tidy[name] = value
        return tidy

    @classmethod
    def _with_defaults(cls, values: dict[str, Any]) -> dict[str, Any]:
        """The place where a subclass fills in a preset."""
        return values

    def stated(self) -> dict[str, Any]:
        """The keys that were given, without defaults."""
        given = self.model_fields_set
        return {key: value for key, value in vars(self).items() if key in given}

    def changed(self, **values: Any) -> Self:
        """A copy with some keys replaced, validated again."""
        return type(self)(**{**self.stated(), **values})


@cache
def _keys_of(kind: type[Settings]) -> frozenset[str]:
    return frozenset(kind.model_fields)


Stated = TypeVar("Stated", bound=Settings)


def as_settings(kind: type[Stated], given: Any) -> Stated | None:
    """A table of keys may stand for the settings, as in a scenario."""
    if isinstance(given, Mapping):
        with naming(kind.__name__.lower()):
            return kind(**given)
    if given is None or isinstance(given, kind):
        return given
    raise InputError(f"{kind.__name__.lower()} must be a {kind.__name__}(...) or a table of its keys, not {given!r}")


def merged(table: object, changes: object) -> Any:
    """Nested tables with some of their keys replaced."""
    old, new = (part.stated() if isinstance(part, Settings) else part for part in (table, changes))
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        return changes
    result = dict(old)
    for name, value in new.items():
        key = name if name in old or lower(name) not in old else lower(name)
        result[key] = merged(old.get(key), value)
    return result


def explain(error: ValidationError) -> str:
    """One line for the most specific of pydantic's complaints."""
    problems = error.errors()
    worst = max(problems, key=lambda problem: (problem["type"] == "value_error", len(problem["loc"])))
    # A union adds its branch's type to the path, which means nothing to someone editing a file.
    branches = {"float", "int", "str", "bool", "callable"}
    path = [str(part) for part in worst["loc"] if not ("[" in str(part) or part in branches)]
    if worst["type"] == "missing":
        text = "missing; add it"
    elif worst["type"] == "value_error":
        text = worst["msg"].removeprefix("Value error, ")
    else:
        text = f"{worst['msg'][0].lower()}{worst['msg'][1:]}; found {repr(worst['input'])[:60]}"
    return f"{'.'.join(path)}: {text}" if path else text


def read_toml(path: PathLike) -> dict[str, Any]:
    source = Source(path, limit=MAX_SETTINGS_BYTES)
    with source.taken_as_text():
        keys = _parsed(read_text(source).replace("\r\n", "\n").replace("\r", "\n"))
    warn(source.notes)
    return keys


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = str(error).partition("at line ")[2].partition(",")[0]
        line = f": {text.split(chr(10))[int(number) - 1].strip()[:80]!r}" if number.isdigit() else ""
        twice = "overwrite" in str(error) or "twice" in str(error)
        mend = "each name may appear only once" if twice else "correct the TOML"
        raise InputError(f"{error}{line}; {mend}") from None


def toml_text(keys: Mapping[str, Any]) -> str:
    """With short lists, such as coordinates, on one line."""

    def joined(match: re.Match[str]) -> str:
        line = f"[{' '.join(part.strip() for part in match[1].split(chr(10))).rstrip(', ')}]"
        return line if len(line) < 100 else match[0]

    return re.sub(r"\[\n((?: +[^\n\[\]]*,\n){1,12}?) *\](?=,?\n)", joined, tomli_w.dumps(keys))
