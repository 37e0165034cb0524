"""The columns of a hand-written table that its reader has no use for."""

from collections.abc import Collection, Mapping, Sequence

from sim.log.text.table import Table
from sim.log.text.units import key
from sim.utilities.errors import InputError, choices, listing


def spare_columns(
    table: Table,
    wanted: Sequence[str],
    synonyms: Mapping[str, Collection[str]],
    whose: str,
    quiet: Collection[str] = (),
) -> list[str]:
    """A warning that names them, but for the `quiet` ones. One that may stand for a missing column is refused."""
    missing = [name for name in wanted if table.find(name) is None]
    used = {table.index(name) for name in wanted if name not in missing}
    spare = [heading.strip() for index, heading in enumerate(table.headings) if index not in used]
    unknown = [heading for heading in spare if key(heading) and key(heading) not in quiet]
    for heading in unknown:
        if (mend := choices(key(heading), missing or [""], 0.8)).startswith("did"):
            raise InputError(f"unknown column {heading!r}; {mend}")
        for name in missing:
            if set(key(heading).split("_")).intersection(synonyms.get(name, ())):
                raise InputError(f"unknown column {heading!r}; if it is meant as {name!r}, rename {heading!r} so")
    note = f"{whose} column {listing(map(repr, unknown))} is ignored; those read are {', '.join(wanted)}"
    return [note] if unknown else []
