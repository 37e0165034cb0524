"""What a DWM1001 tag's shell prints after `lec` or `les`: the range to each anchor, with that anchor's coordinates.

The shell prints no time. A terminal may have put one before each line.
"""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from sim.log.readings import PEER_AXES, RANGE
from sim.log.text import cells
from sim.log.text.sifting import passed_over
from sim.log.text.table import table_of
from sim.utilities.errors import InputError
from sim.utilities.sources import Source

TAG = "tag"
# The seconds between a tag's updates, as it comes.
USUAL_INTERVAL = 0.1

_NUMBER, _ID = r"(-?\d+(?:\.\d+)?)", r"([\dA-Fa-f]{4})"
_LEC_ANCHOR = re.compile(rf",AN\d+,{_ID},{_NUMBER},{_NUMBER},{_NUMBER},(-?\d+\.\d\d)")
_LES_ANCHOR = re.compile(rf"{_ID}\[{_NUMBER},{_NUMBER},{_NUMBER}\]=(-?\d+\.\d\d) *")
# At high rates the shell garbles lines, so only one that is whole counts.
_LEC = re.compile(rf"(?P<before>.*?)DIST,(?P<count>\d+)(?P<anchors>(?:{_LEC_ANCHOR.pattern})+)(?:,POS(?:,[^,]*){{4}})?")
_LES = re.compile(rf"(?P<before>[^=]*?)(?P<anchors>(?:{_LES_ANCHOR.pattern})+)(?:le_us=\d+ *)?(?:est\[[^\]]*\])?")
_EITHER = re.compile(rf"DIST,\d+,AN0,|{_ID}\[{_NUMBER},{_NUMBER},{_NUMBER}\]=".encode())
_SEARCHED_BYTES = 2**16


def is_console(source: Source) -> bool:
    return bool(_EITHER.search(source.text[:_SEARCHED_BYTES]))


def read_console(source: Source, tag: str | None, interval: float | None) -> pd.DataFrame:
    updates, times, rows, damaged = 0, list[str](), list[tuple[object, ...]](), list[int]()
    for number, line in enumerate(source.text.splitlines(), 1):
        text = line.decode(errors="replace").strip()
        match = _LEC.fullmatch(text) or _LES.fullmatch(text)
        anchors = (_LEC_ANCHOR if match.re is _LEC else _LES_ANCHOR).findall(match["anchors"]) if match else []
        if match and len(anchors) == int(match.groupdict().get("count") or len(anchors)):
            rows += [(updates, len(times), name.upper(), *map(float, numbers)) for name, *numbers in anchors]
            times.append(match["before"].replace("dwm>", "").strip(" \t,;:[]()->"))
        elif _EITHER.search(line):
            damaged.append(number)
        # A tag that hears no anchor prints an update too.
        updates += bool(match or _EITHER.search(line) or "DIST,0" in text)
    if not rows:
        raise InputError("no line of this DWM1001's output is whole; record it again, at a lower rate if need be")
    source.notes += [passed_over(damaged)] * bool(damaged)
    table = pd.DataFrame(rows, columns=["update", "line", "peer", *PEER_AXES, "value"])
    if all(times):
        host_time = cells.rough_seconds(table_of({"time": pa.array(times)}), "time")[table["line"]]
    else:
        host_time = np.round(table["update"] * (interval or USUAL_INTERVAL), 9)
        source.notes += [
            f"the lines have no times, and are taken to be {USUAL_INTERVAL} s apart; state the tag's update interval "
            "as interval under [readings.range]"
        ] * (interval is None)
    table = table.assign(host_time=host_time, kind=RANGE, node=tag or TAG)
    return table[["host_time", "kind", "node", "peer", "value", *PEER_AXES]]
