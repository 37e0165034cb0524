"""A Kalman filter whose state can grow and be reset, with the smoother that goes with it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg.blas import dger

from sim.log.base.arrays import Array

_PREDICT, _UPDATE, _RESET, _SNAPSHOT = range(4)
# A measurement's noise counts as at least this share of its predicted variance. That keeps the covariance positive
# while a new clock is uncertain by kilometres.
LEAST_NOISE_SHARE = 1e-10
# Rounding makes the covariance lopsided only slowly, so it is evened out once in so many predictions.
_EVEN_OUT = 16


class Dynamics:
    """`F = I + E`, where only `entries` of E (row, column) are not zero. They are given anew for each step."""

    def __init__(self, entries: Sequence[tuple[int, int]], size: int) -> None:
        rows, columns = np.array(entries, dtype=np.int64).reshape(-1, 2).T
        self.rows, row = np.unique(rows, return_inverse=True)
        self._places, self._change = row * size + columns, np.zeros((len(self.rows), size))

    def change(self, values: Array) -> Array:
        """The rows of E that are not zero."""
        self._change.put(self._places, values)
        return self._change


class Kalman:
    """With `record`, it keeps what the backward pass needs: a few vectors for each step, and no matrices."""

    def __init__(self, record: bool) -> None:
        self.mean, self.covariance = np.zeros(0), np.zeros((0, 0))
        self._steps: list[tuple[int, tuple[Any, ...]]] | None = [] if record else None
        self._count = 0

    def _note(self, kind: int, *details: object) -> None:
        if self._steps is not None:
            self._steps.append((kind, details))

    def grow(self, variances: Sequence[float]) -> int:
        """Add independent states of zero mean, and return the index of the first."""
        start = len(self.mean)
        self.mean = np.append(self.mean, np.zeros(len(variances)))
        self.covariance = np.pad(self.covariance, (0, len(variances)))
        self.covariance[start:, start:] = np.diag(variances)
        return start

    def reset(self, start: int, means: Sequence[float] | Array, variances: Sequence[float] | Array) -> None:
        """Forget some consecutive states."""
        part = slice(start, start + len(means))
        self.mean[part] = means
        self.covariance[part] = self.covariance[:, part] = 0.0
        self.covariance[part, part] = np.diag(variances)
        self._note(_RESET, part)

    def predict(self, dynamics: Dynamics, values: Array, noisy: Array, noise: Array) -> None:
        """Apply F, and add `noise` to the covariance at the flat indices `noisy`."""
        change, rows, covariance = dynamics.change(values), dynamics.rows, self.covariance
        self.mean[rows] += change @ self.mean
        covariance[rows] += change @ covariance
        covariance[:, rows] += covariance @ change.T
        covariance.reshape(-1)[noisy] += noise
        self._count += 1
        if self._count % _EVEN_OUT == 0:
            self.covariance = (covariance + covariance.T) / 2
        self._note(_PREDICT, dynamics, values)

    def foresee(self, columns: Array, factors: Array) -> tuple[Array, float]:
        """A measurement's covariance with the state, and its variance before noise."""
        cross = factors @ self.covariance.take(columns, axis=0)
        return cross, float(factors @ cross.take(columns))

    def update(self, columns: Array, factors: Array, cross: Array, innovation: float, variance: float) -> None:
        gain = cross / variance
        self.mean += gain * innovation
        dger(-1.0, gain, cross, a=self.covariance.T, overwrite_a=True)
        self._note(_UPDATE, columns, factors, gain, innovation, variance)

    def snapshot(self, states: Array) -> tuple[Array, Array]:
        """The mean and covariance of some states, which `smoothed` will give again with hindsight."""
        rows = self.covariance.take(states, axis=0)
        mean, covariance = self.mean.take(states), rows.take(states, axis=1)
        self._note(_SNAPSHOT, mean, covariance, rows)
        return mean, covariance

    def smoothed(self) -> list[tuple[Array, Array]]:
        """Each snapshot given all the measurements, by the modified Bryson-Frazier pass, which inverts nothing.

        `adjoint` and `information` are the slope and the curvature that all later measurements give the likelihood.
        """
        size = len(self.mean)
        adjoint, information = np.zeros(size), np.zeros((size, size))
        snapshots = []
        for kind, details in reversed(self._steps or []):
            if kind == _UPDATE:
                columns, factors, gain, innovation, variance = details
                spread = information[:, : len(gain)] @ gain
                adjoint[columns] += factors * (innovation / variance - gain @ adjoint[: len(gain)])
                spread[columns] -= factors * ((gain @ spread[: len(gain)] + 1 / variance) / 2)
                change = factors[:, None] * spread
                information[columns] -= change
                information[:, columns] -= change.T
            elif kind == _PREDICT:
                dynamics, values = details
                change, rows = dynamics.change(values), dynamics.rows
                width = change.shape[1]
                adjoint[:width] += adjoint[rows] @ change
                information[:width] += change.T @ information[rows]
                information[:, :width] += information[:, rows] @ change
            elif kind == _RESET:
                adjoint[details[0]] = information[details[0]] = information[:, details[0]] = 0.0
            else:
                mean, covariance, rows = details
                width = rows.shape[1]
                snapshots.append(
                    (mean + rows @ adjoint[:width], covariance - rows @ information[:width, :width] @ rows.T)
                )
        return snapshots[::-1]
