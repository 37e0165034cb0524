"""A study's trials in parts, which workers take and a restart keeps, and the results of all parts as one."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

import pandas as pd

from scenarios.definition.scenario import Scenario
from scenarios.study import tallies
from scenarios.study.breakdown import Results
from scenarios.study.simulating import is_quick

# A part's size is a share of the trials before it, within limits: (least, share, most). So a short study still has work
# for several workers. A short schedule's trials are so quick that setting up a part would count.
_USUAL_SIZES, _QUICK_SIZES = (1, 1 / 8, 25), (4, 1, 125)
# In a very long study the parts grow again, so that their files stay few.
_LEAST_SHARE = 1 / 500


def split(scenario: Scenario, total: int) -> list[range]:
    """Parts that cover so many trials, the last one perhaps more.

    Trials that are solved together sway each other's last digits. So the split depends on neither the workers nor the
    total, and a study that is resumed or extended has the bytes of one that ran in one go.
    """
    least, share, most = _QUICK_SIZES if is_quick(scenario) else _USUAL_SIZES

    def parts(start: int = 0) -> Iterator[range]:
        while start < total:
            size = int(max(least, min(start * share, most), start * _LEAST_SHARE))
            yield range(start, start + size)
            start += size

    return list(parts())


def joined(parts: Mapping[range, Results]) -> Results:
    """The tallies are added one by one, so that joining the first few parts beforehand changes no digit."""
    trials, tallied, measured = zip(*(parts[part] for part in sorted(parts, key=lambda part: part.start)), strict=True)
    return Results(
        _in_order(trials),
        None if tallied[0] is None else reduce(lambda one, other: tallies.added([one, other]), tallied),
        None if measured[0] is None else _in_order(measured),
    )


def _in_order(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts, ignore_index=True).sort_values(["variant", "trial"], kind="stable", ignore_index=True)
