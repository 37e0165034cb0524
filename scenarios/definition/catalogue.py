"""Finding a scenario: built in by name, or in a TOML file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from scenarios.definition.plugins import Origin
from scenarios.definition.scenario import Scenario, with_changes
from sim.utilities.errors import InputError, choices
from sim.utilities.files import PathLike, naming
from sim.utilities.settings import read_toml

_FOLDER = Path(__file__).parents[1] / "builtin"


def builtin_scenarios() -> dict[str, str]:
    """Each built-in scenario's name and title."""
    return {path.stem: read_toml(path)["title"] for path in sorted(_FOLDER.glob("*.toml"))}


def scenario_file(source: PathLike) -> Path:
    names = sorted(path.stem for path in _FOLDER.glob("*.toml"))
    if str(source).lower() in names:
        return _FOLDER / f"{str(source).lower()}.toml"
    if not Path(source).is_file():
        raise InputError(f"{source}: there is no such file or built-in scenario; {choices(source, names)}")
    return Path(source)


def load_scenario(source: PathLike, changes: Mapping[str, Any] | None = None, *, allow_code: bool = False) -> Scenario:
    """A built-in scenario or a TOML file.

    Args:
        source: A name from `builtin_scenarios`, or a path.
        changes: Other values for dotted keys, such as `{"channel.loss": 0.1}`.
        allow_code: Without it, a scenario that names code or firmware is refused, with nothing imported.
    """
    with naming(source):
        path = scenario_file(source)
        origin = Origin(Path.cwd() if path.parent == _FOLDER else path.parent.resolve(), allow_code, str(source))
        return with_changes(origin, read_toml(path), changes or {})
