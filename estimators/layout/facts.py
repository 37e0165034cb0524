"""What is assumed of a log's nodes, as arrays for the search for a layout."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.model.assumptions import Assumptions
from estimators.model.observations import Observations
from estimators.numerics.points import Box
from sim.utilities.arrays import Array, groups


@dataclass(frozen=True)
class Facts:
    """Each node's `NodePrior` as a row, in metres. `anchors` is NaN for an unknown node."""

    pairs: Array
    anchors: Array
    low: Array
    high: Array
    survey_sigma: Array
    delay_sigma: float = 0.0
    shared_delay_sigma: float = 0.0
    link_sigma: float = 0.0
    robust: bool = False
    speed_spread: float = 0.0
    # The nodes whose own delays are known, whatever `delay_sigma` is.
    calibrated: tuple[int, ...] = ()

    @classmethod
    def of(cls, data: Observations, assumed: Assumptions, space: int) -> "Facts":
        return cls.named(data.names, data.pairs, assumed, space)

    @classmethod
    def named(cls, names: Sequence[str], pairs: Array, assumed: Assumptions, space: int) -> "Facts":
        priors = [assumed.node(name, space) for name in names]
        return cls(
            pairs,
            anchors=np.array([prior.anchor or (np.nan,) * space for prior in priors]),
            low=np.array([prior.low for prior in priors]),
            high=np.array([prior.high for prior in priors]),
            survey_sigma=np.array([prior.survey_sigma for prior in priors]),
            delay_sigma=assumed.delay_sigma,
            shared_delay_sigma=assumed.shared_delay_sigma,
            link_sigma=assumed.link_sigma,
            robust=assumed.robust,
            speed_spread=assumed.speed_spread,
        )

    @cached_property
    def is_anchor(self) -> Array:
        return np.asarray(~np.isnan(self.anchors[:, 0]))

    @cached_property
    def is_free(self) -> Array:
        """Which coordinates are not known."""
        return np.asarray(self.low < self.high)

    def pairs_of(self, wanted: Array) -> dict[int, Array]:
        """The pairs of each of the `wanted` nodes."""
        ends = self.pairs.ravel()
        return {int(ends[own[0]]): own // 2 for own in groups(ends) if wanted[ends[own[0]]]}

    def box(self, node: int) -> Box:
        return self.low[node], self.high[node]
