"""The nodes and pairs that the tracker deals with, and the noise variances that it takes each to have."""

import copy
from typing import Any

import numpy as np

from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.numerics.points import extent
from estimators.tracking.kernel.equation import FLIGHTS
from estimators.tracking.kernel.records import ABSENT, NODE, PAIR
from estimators.tracking.tables import appended, blank, copied
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError

# Below a millimetre, what a filter loses by linearising would pass for outliers.
LEAST_NOISE = 1e-3
# Until a log says otherwise, a moving link's fast and slow bias have these shares of the site's `link_sigma`. They are
# forgotten in the seconds that it takes to move by a wavelength, and to walk a few steps.
_USUAL_MARKOV, USUAL_CORRELATION_TIME = (0.5, 1.0), (0.05, 2.0)
# The spread of a new clock's rate: three times the 100 ppm of a poor crystal.
_SKEW_SIGMA = 3e-4
# The spread of a velocity of which nothing is known (m/s).
_START_SPEED = 5.0


class Roster:
    """The variances start as the site's. `shared` has the mean and the variance that each shared state starts with."""

    def __init__(self, assumed: Assumptions, wander: Diffusion | None) -> None:
        if not assumed.anchors or not assumed.space:
            raise InputError("tracking needs anchors; add them to the site")
        self.assumed, self.space, self.wander = assumed, assumed.space, wander or Diffusion()
        self.extent = max(extent(np.array(list(assumed.anchors.values()))), 1.0)
        self.longest_flight = FLIGHTS * self.extent / assumed.speed
        self.names: list[str] = []
        self.nodes, self.pairs = np.zeros(0, NODE), np.zeros(0, PAIR)
        self.correlation_time, self.start_speed = np.array(USUAL_CORRELATION_TIME), _START_SPEED
        self.shared = {
            "shared_delay": (0.0, assumed.shared_delay_sigma**2),
            "by_nearness": (0.0, assumed.link_sigma**2 * assumed.has_radio),
            "slowness": (0.0, assumed.speed_spread**2),
        }
        self.nominal_slowness = 0.0
        # Whether a node is placed as soon as it can be, without waiting for a spare range.
        self.hasty = False
        self.noise_variance = max(assumed.noise.receive or 0.0, LEAST_NOISE * assumed.noise.adapts) ** 2
        self._numbers: dict[str, int] = {}
        self._pair_numbers: dict[tuple[int, int], int] = {}
        self.reference = self.node(assumed.reference)

    def copy(self) -> "Roster":
        """With the same nodes and pairs, and variances that can be changed."""
        twin = copy.copy(self)
        twin.nodes, twin.pairs = copied(self.nodes), copied(self.pairs)
        twin.correlation_time, twin.shared = self.correlation_time.copy(), dict(self.shared)
        return twin

    def node(self, name: str) -> int:
        if name not in self._numbers:
            self._numbers[name] = len(self.names)
            self.names.append(name)
            states = dict.fromkeys(("clock", "position", "velocity", "delay", "shift", "counter_epoch"), ABSENT)
            new = blank(NODE, 1, manoeuvre_factor=1.0, last_heard=-np.inf, **states)
            self._read_site(new[0], name)
            wander = self.wander
            new["phase_density"], new["rate_density"], new["ageing_variance"] = (
                wander.phase,
                wander.rate,
                wander.ageing**2,
            )
            new["motion_density"], new["delay_variance"] = self.stated_motion(name), self.assumed.delay_sigma**2
            new["moves"] = new["motion_density"].any()
            # A tag is seldom built and powered as the anchors are, and its motion tells its delay from its position.
            new["delay_variance"] += self.assumed.shared_delay_sigma**2 * new["moves"]
            self.nodes = appended(self.nodes, new)
            self._read_clock(name)
        return self._numbers[name]

    def _read_clock(self, name: str) -> None:
        assumed, keeper_name = self.assumed, self.assumed.keepers.get(name, name)
        keeper = self.node(keeper_name)
        node = self.nodes[self._numbers[name]]
        node["keeper"], node["shares"], node["shift_variance"] = (
            keeper,
            name in assumed.keepers,
            assumed.shift_sigma(name) ** 2,
        )
        node["rate_sigma"] = _SKEW_SIGMA * assumed.speed
        if any(assumed.keepers.get(own, own) == keeper_name for own in assumed.restarting):
            self.make_brief(keeper, 0.0, assumed.skew_sigma)

    def make_brief(self, keeper: int, rate: float, rate_sigma: float) -> None:
        """For a clock that lasts one exchange, and whose rate exceeds the reference's by about this share."""
        node, speed = self.nodes[keeper], self.assumed.speed
        node["brief"], node["first_rate"], node["rate_sigma"] = True, -rate / (1 + rate) * speed, rate_sigma * speed

    def place(self, name: str) -> int:
        return self.node(self.assumed.mounts.get(name, name))

    def stated_motion(self, name: str) -> Array:
        """The site's variance for each of three axes."""
        prior = self.assumed.node(name, self.space)
        return np.append(prior.acceleration**2 * prior.is_free, np.zeros(3 - self.space))

    def _read_site(self, node: Any, name: str) -> None:
        prior, axes = self.assumed.node(name, self.space), slice(self.space)
        node["is_known"] = node["placed"] = not self.assumed.is_sought(name)
        node["place"][axes] = node["nominal"][axes] = prior.anchor or 0.0
        node["survey_variance"] = prior.survey_sigma**2
        node["is_free"][axes], node["low"][axes], node["high"][axes] = prior.is_free, prior.low, prior.high
        width = np.where(prior.is_free, prior.high - prior.low, np.inf)
        node["middle"][axes] = np.nan_to_num(prior.low + np.where(np.isinf(width), 0.0, width / 2), neginf=0.0)
        node["limit_variance"][axes] = width**2 / 12

    def pair(self, one: int, other: int) -> int:
        a, b = key = min(one, other), max(one, other)
        if key not in self._pair_numbers:
            self._pair_numbers[key] = len(self.pairs)
            assumed, moves = self.assumed, self.nodes["moves"][a] | self.nodes["moves"][b]
            new = blank(
                PAIR,
                1,
                a=a,
                b=b,
                noise_variance=self.noise_variance,
                bias_variance=assumed.link_sigma**2,
                markov_variance=(assumed.link_sigma * np.array(_USUAL_MARKOV)) ** 2 * moves,
                nlos_factor=1.0,
                last_heard=-np.inf,
                markov_time=np.inf,
                **dict.fromkeys(("bias", "markov", "length", "stretch"), ABSENT),
            )
            self.pairs = appended(self.pairs, new)
        return self._pair_numbers[key]

    @property
    def ends(self) -> Array:
        """The two nodes of each pair."""
        return np.column_stack((self.pairs["a"], self.pairs["b"]))

    @property
    def moves(self) -> Array:
        """Whether each pair has an end that moves."""
        return np.asarray(self.nodes["moves"][self.ends].any(axis=1))

    def pair_name(self, pair: int) -> str:
        return "-".join(self.names[end] for end in self.ends[pair])
