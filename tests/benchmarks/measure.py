"""Timing rivals in turn, and a figure beside its target."""

import gc
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    unit: str = "×"
    least: float | None = None
    most: float | None = None
    detail: str = ""

    @property
    def missed(self):
        return (self.least is not None and self.value < self.least) or (
            self.most is not None and self.value > self.most
        )

    def __str__(self):
        target = " ".join(f"{sign} {limit:g}" for sign, limit in (("≥", self.least), ("≤", self.most)) if limit)
        value = f"{self.value:,.0f}" if abs(self.value) >= 1000 else f"{self.value:.3g}"
        return f"  {self.what:<58}{value:>7} {self.unit:<3}{target:<14}{'MISSED ' if self.missed else ''}{self.detail}"


def timed(work):
    gc.collect()
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def race(*rivals, rounds=3):
    """Each one's best time and its result. They take turns, so that a busy spell slows all of them."""
    laps = [[timed(rival) for rival in rivals] for _ in range(rounds)]
    return [min(own, key=lambda lap: lap[0]) for own in zip(*laps, strict=True)]
