"""The paths of the anchors that move, as the one table in which Python and the compiled loops look them up."""

import numpy as np

from estimators.tracking.kernel.geometry import PATH_SLACK
from estimators.tracking.kernel.records import ABSENT, PATH_AXES, PATH_TIME, PATH_VARIANCE
from sim.log.anchor_paths import AnchorPath
from sim.utilities.arrays import Array


class KnownPaths:
    """A node's `span` is the first and the last row of its path, or `ABSENT` twice."""

    def __init__(self, space: int) -> None:
        self.table, self._space = np.zeros((0, PATH_AXES + 3)), space

    def __bool__(self) -> bool:
        return len(self.table) > 0

    def add(self, path: AnchorPath, displacements: Array) -> tuple[int, int]:
        """Returns its span."""
        rows = np.zeros((len(displacements), PATH_AXES + 3))
        rows[:, PATH_TIME], rows[:, PATH_VARIANCE] = path.host_time, np.square(path.sigma or 0.0)
        rows[:, PATH_AXES : PATH_AXES + self._space] = displacements
        self.table = np.vstack((self.table, rows))
        return len(self.table) - len(rows), len(self.table) - 1

    def at(self, spans: Array, times: Array) -> tuple[Array, Array]:
        """How far each of some nodes has moved by its time, and the variance of that."""
        found = np.zeros((len(spans), PATH_AXES + self._space))
        for first, last in {tuple(span) for span in spans[spans[:, 0] != ABSENT].tolist()}:
            path, rows = self.table[first : last + 1], spans[:, 0] == first
            for column in range(PATH_VARIANCE, found.shape[1]):
                found[rows, column] = np.interp(np.nan_to_num(times[rows]), path[:, PATH_TIME], path[:, column])
        return found[:, PATH_AXES:], found[:, PATH_VARIANCE]

    def cover(self, spans: Array, times: Array) -> Array:
        """Whether each node's path, if it has one, reaches its time."""
        first, last, on_paths = spans[..., 0], spans[..., 1], self.table[:, PATH_TIME]
        start = on_paths[first] - PATH_SLACK * (on_paths[first + 1] - on_paths[first])
        stop = on_paths[last] + PATH_SLACK * (on_paths[last] - on_paths[last - 1])
        return np.asarray((first == ABSENT) | ((start <= times) & (times <= stop)))
