"""The known path of an anchor that moves, and its file."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from sim.log.text import cells
from sim.log.text.sifting import sift
from sim.log.text.splitting import split
from sim.utilities.arrays import Array
from sim.utilities.files import PathLike, naming
from sim.utilities.settings import NonNegative, Number, Point, Settings
from sim.utilities.sources import Source

GEODETIC_AXES = ("latitude", "longitude", "height")
_MEND = "a path has the columns host_time, x, y and perhaps z, or in the frame wgs84 latitude, longitude and height"


def _as_list(value: Any) -> object:
    return value.tolist() if hasattr(value, "tolist") else value


class AnchorPath(Settings):
    """Where an anchor is at each `host_time`, and the `sigma` (m) of each coordinate there. It moves in lines."""

    host_time: Annotated[tuple[Number, ...], BeforeValidator(_as_list), Field(min_length=2)]
    position: Annotated[tuple[Point, ...], BeforeValidator(_as_list)]
    sigma: Annotated[tuple[NonNegative, ...], BeforeValidator(_as_list)] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.host_time)
        if len(self.position) != count or len(self.sigma) not in (0, count) or len({*map(len, self.position)}) > 1:
            raise ValueError("a path needs a whole position at each host_time, and a sigma at each or at none")
        if len(back := np.flatnonzero(np.diff(self.host_time) <= 0)):
            raise ValueError(f"a path's host_time must rise, and does not after {self.host_time[back[0]]:.15g} s")
        return self

    def at(self, times: Array) -> Array:
        """Held at its ends."""
        return np.column_stack([np.interp(times, self.host_time, axis) for axis in np.array(self.position).T])


def read_path(file: PathLike, is_geodetic: bool) -> AnchorPath:
    """Rows with no position, as when a receiver has no fix, are passed over, and so are those that repeat a time."""
    with naming(file):
        source, axes = Source(file), GEODETIC_AXES if is_geodetic else ("x", "y", "z")
        with source.taken_as_text():
            table = split(source.text, ["host_time", *axes[: 2 + is_geodetic]], (), _MEND)
        sift(table, timed := cells.is_time(table, "host_time"), timed, by_hand=True)
        times = cells.rough_seconds(table, "host_time")
        points = np.column_stack([cells.floats(table, axis) for axis in axes if table.find(axis) is not None])
        rows = np.flatnonzero(np.isfinite(points).all(axis=1))
        rows = rows[np.unique(times[rows], return_index=True)[1]]
        sigma = () if table.find("sigma") is None else np.nan_to_num(cells.floats(table, "sigma"))[rows]
        columns: dict[str, Any] = {"host_time": times[rows], "position": points[rows], "sigma": sigma}
        return AnchorPath(**columns)


def path_text(path: AnchorPath, is_geodetic: bool) -> str:
    axes = GEODETIC_AXES if is_geodetic else "xyz"[: len(path.position[0])]
    rows = np.column_stack((path.host_time, path.position, *[path.sigma] * bool(path.sigma))).tolist()
    lines = [["host_time", *axes, *["sigma"] * bool(path.sigma)], *(map(repr, row) for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)
