"""The nodes and pairs that the tracker deals with, and the noise that it takes each to have."""

import copy
import math
from typing import Any

import numpy as np

from estimators.model.assumptions import HOST, Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.measurement import Equation
from estimators.model.range_errors import Growth, Nlos
from estimators.tracking.kernel.equation import FLIGHTS
from estimators.tracking.kernel.records import (
    ABSENT,
    NODE,
    PAIR,
    PARAMETER,
    STAMPS,
)
from estimators.tracking.known_paths import KnownPaths
from estimators.tracking.tables import appended, blank, copied
from sim.log.readings import TURN
from sim.utilities.arrays import Array, groups
from sim.utilities.errors import InputError

# Below a millimetre, what a filter loses by linearising would pass for outliers. A reading's noise may fall to this
# share of its first guess, or in a very large site to a centimetre.
LEAST_NOISE, _LEAST_SHARE, _CENTIMETRE = 1e-3, 1e-3, 0.01
# Until a log says otherwise, a moving link's fast and slow bias have these shares of the site's `link_sigma`, and the
# fast one lasts the seconds that it takes to move by a wavelength.
_USUAL_MARKOV, _FAST_TIME = (0.5, 1.0), 0.05
# An NLOS link scatters, and reads long by up to a few times that scatter. Without this, NLOS pulls a track away.
_BY_SCATTER = 2.0
# Unless the site says otherwise, a heading errs by this in each step (rad), and a gyro's bias is about this (rad/s).
_TURN_SIGMA, _GYRO_BIAS = 0.01, 0.01


class Roster:
    """The variances start as the site's. `shared` has the mean and the variance that each shared state starts with.

    `kinds` numbers the kinds of reading, each of which has one of the `equations`. An input of that is its state times
    its entry of `gains`. `parameter_numbers` has a row of `parameters` for each kind, name and node.
    """

    def __init__(self, assumed: Assumptions, wander: Diffusion | None) -> None:
        if not (assumed.anchors or assumed.frame) or not assumed.space:
            raise InputError("a live tracker needs anchors; add them to the site, or record a log and use track")
        self.assumed, self.space, self.wander = assumed, assumed.space, wander or Diffusion()
        self.extent, self.tuning = assumed.extent, assumed.tuning
        self.longest_flight = FLIGHTS * self.extent / assumed.speed
        self.names: list[str] = []
        self.nodes, self.pairs, self.paths = np.zeros(0, NODE), np.zeros(0, PAIR), KnownPaths(self.space)
        self.correlation_time = np.array((_FAST_TIME, self.tuning.correlation_time))
        # A DW1000 reads long where its signal is strong. Without `by_nearness`, a real filter's errors are a fifth
        # larger.
        self.shared = {
            "shared_delay": (0.0, assumed.shared_delay_sigma**2),
            "by_nearness": (0.0, assumed.link_sigma**2 * assumed.has_radio),
            "by_scatter": (0.0, _BY_SCATTER**2 * assumed.robust),
            "slowness": (0.0, assumed.speed_spread**2),
        }
        self.nominal_slowness = 0.0
        # Whether a node is placed as soon as it can be, without waiting for a spare range.
        self.hasty = False
        self.noise_variance = max(assumed.noise.receive or 0.0, LEAST_NOISE * assumed.noise.adapts) ** 2
        self._numbers: dict[str, int] = {}
        self._pair_numbers: dict[tuple[int, int, int], int] = {}
        self._read_measurements()
        self.reference = self.node(assumed.reference)

    def _read_measurements(self) -> None:
        assumed, position = self.assumed, self.assumed.earth.lowered if self.assumed.earth else None
        each = (Equation(measurement, self.space, position) for measurement in assumed.measurements(self.extent))
        self.equations = dict(enumerate(each, STAMPS + 1))
        self.kinds = {equation.kind: kind for kind, equation in self.equations.items()}
        self.gains = {kind: np.ones(equation.width) for kind, equation in self.equations.items()}
        for kind, equation in self.equations.items():
            for name in equation.inputs.keys() & {"node_rate", "peer_rate"}:
                self.gains[kind][equation.inputs[name]] = -1 / assumed.speed
        self.growth, self.nlos = dict[int, Growth](), dict[int, Nlos]()
        self.parameters, self.parameter_numbers = np.zeros(0, PARAMETER), dict[tuple[int, str, int], int]()
        self.most_inputs = 0

    def copy(self) -> "Roster":
        """With the same nodes and pairs, and variances that can be changed."""
        twin = copy.copy(self)
        twin.nodes, twin.pairs, twin.parameters = copied(self.nodes), copied(self.pairs), copied(self.parameters)
        twin.correlation_time, twin.shared, twin.growth = self.correlation_time.copy(), {**self.shared}, {**self.growth}
        twin.nlos = {**self.nlos}
        return twin

    def node(self, name: str) -> int:
        if name not in self._numbers:
            self._numbers[name] = len(self.names)
            self.names.append(name)
            states = ("clock", "position", "velocity", "delay", "shift", "heading", "mark", "counter_epoch", "path")
            new = blank(NODE, 1, manoeuvre_factor=1.0, last_heard=-np.inf, **dict.fromkeys(states, ABSENT))
            self._read_site(new[0], name)
            new["phase_density"], new["rate_density"] = self.wander.phase, self.wander.rate
            new["ageing_variance"], new["motion_density"] = self.wander.ageing**2, self.stated_motion(name)
            new["moves"], new["start_speed"] = new["motion_density"].any(), self.tuning.start_speed
            # A tag is seldom built and powered as the anchors are, and its motion tells its delay from its position.
            is_tag = new["moves"] & ~new["is_known"]
            if self.assumed.reference != HOST:
                new["delay_variance"] = self.assumed.delay_sigma**2 + self.assumed.shared_delay_sigma**2 * is_tag
            self.nodes = appended(self.nodes, new)
            self._read_clock(name)
            self.place(name)
        return self._numbers[name]

    def _read_clock(self, name: str) -> None:
        assumed, keeper_name = self.assumed, self.assumed.keepers.get(name, name)
        keeper = self.node(keeper_name)
        node = self.nodes[self._numbers[name]]
        node["keeper"], node["shares"] = keeper, name in assumed.keepers
        node["shift_variance"] = assumed.shift_sigma(name) ** 2
        node["rate_sigma"] = self.tuning.start_skew * assumed.speed
        if any(assumed.keepers.get(other, other) == keeper_name for other in assumed.restarting):
            self.make_brief(keeper, 0.0, assumed.skew_sigma)

    def make_brief(self, keeper: int, rate: float, rate_sigma: float) -> None:
        """For a clock that lasts one exchange, and whose rate exceeds the reference's by about this share."""
        node, speed = self.nodes[keeper], self.assumed.speed
        node["brief"], node["first_rate"], node["rate_sigma"] = True, -rate / (1 + rate) * speed, rate_sigma * speed

    def place(self, name: str) -> int:
        return self.node(self.assumed.mounts.get(name, name))

    def stated_motion(self, name: str) -> Array:
        """The site's process noise for each of three axes."""
        prior = self.assumed.node(name, self.space)
        return np.append(prior.acceleration**2 * (prior.is_free | bool(prior.anchor)), np.zeros(3 - self.space))

    def coordinates(self, cartesian: Any) -> Array:
        """Those of the state, in which z on the Earth is a height."""
        return self.assumed.earth.raised(cartesian) if self.assumed.earth else np.asarray(cartesian)

    def cartesian(self, coordinates: Array) -> Array:
        return self.assumed.earth.lowered(coordinates) if self.assumed.earth else coordinates

    @property
    def centre(self) -> Array:
        """Of the anchors."""
        return self.coordinates(self.assumed.points.mean(axis=0)) if self.assumed.anchors else np.zeros(self.space)

    @property
    def places(self) -> Array:
        """For each node, the one at whose place it is."""
        return np.array([self._numbers[self.assumed.mounts.get(name, name)] for name in self.names])

    def _read_site(self, node: Any, name: str) -> None:
        prior, axes = self.assumed.node(name, self.space), slice(self.space)
        node["is_known"] = node["placed"] = not self.assumed.is_sought(name)
        node["place"][axes] = node["nominal"][axes] = self.coordinates(prior.anchor) if prior.anchor else 0.0
        if path := self.assumed.paths.get(name):
            node["path"] = self.paths.add(path, self.coordinates(path.position) - node["place"][axes])
        node["survey_variance"] = prior.survey_sigma**2
        node["is_free"][axes], node["low"][axes], node["high"][axes] = prior.is_free, prior.low, prior.high
        width = np.where(prior.is_free, prior.high - prior.low, np.inf)
        node["middle"][axes] = np.nan_to_num(prior.low + np.where(np.isinf(width), 0.0, width / 2), neginf=0.0)
        node["limit_variance"][axes] = width**2 / 12

    def add_odometer(self, radio: int, turn_sigma: float, scatter: float, turns_per_step: float) -> None:
        """The `turn_sigma` is the log's, if it is not NaN, and `scatter` the noise that the turns show."""
        node, stated = self.nodes[self.places[radio]], self.assumed.readings.get(TURN)
        sigma = (stated and stated.sigma) if math.isnan(turn_sigma) else turn_sigma
        bias = _GYRO_BIAS if stated is None or stated.bias_sigma is None else stated.bias_sigma
        node["has_odometer"], node["gyro_variance"] = True, bias**2
        node["least_turn"] = (sigma or max(scatter, _LEAST_SHARE * _TURN_SIGMA)) ** 2 * (turns_per_step or 1.0)
        node["turn_variance"] = max(node["least_turn"], 0.0 if sigma else _TURN_SIGMA**2)

    def pair(self, one: int, other: int) -> int:
        """For the stamps between two places."""
        a, b = min(one, other), max(one, other)
        if (a, b, STAMPS) not in self._pair_numbers:
            sigma, moves = self.assumed.link_sigma, self.nodes["moves"][a] | self.nodes["moves"][b]
            new = self._add_pair(a, b, STAMPS, self.noise_variance, sigma**2)
            new["markov_variance"], new["locates"], new["persists"] = (
                (sigma * np.array(_USUAL_MARKOV)) ** 2 * moves,
                True,
                True,
            )
        return self._pair_numbers[a, b, STAMPS]

    def reading_pair(self, node: int, peer: int, kind: int, unit: float, is_stated: bool, least: float = 0.0) -> int:
        """For one kind of reading, whose noise has about this `unit`, which the log may have stated.

        If it is not stated, it is still at `least` so much.
        """
        if (node, peer, kind) not in self._pair_numbers:
            equation, measurement = self.equations[kind], self.equations[kind].measurement
            is_stated |= not measurement.is_guess
            noise = 1.0 if is_stated else max(least / unit, min(_LEAST_SHARE, _CENTIMETRE / unit)) ** 2
            new = self._add_pair(node, peer, kind, noise, (measurement.bias_sigma / unit) ** 2)
            # A bias that came and went would take up an odometer's whole signal, which changes as slowly.
            new["is_stated"], new["persists"] = is_stated, not equation.is_odometer
            new["noise_variance"] = max(noise, equation.is_odometer)
            new["locates"], new["shares_offset"], new["unit"] = equation.locates, measurement.shares_offset, unit
            self.most_inputs = max(self.most_inputs, equation.width)
            for name, parameter in measurement.parameters.items():
                key = kind, name, ABSENT if parameter.shared else node
                if self.parameter_numbers.setdefault(key, len(self.parameters)) == len(self.parameters):
                    # With no anchors, there is nothing to calibrate a kind of reading against.
                    is_held = bool(self.assumed.frame) and parameter.shared and parameter.optional
                    variance = 0.0 if is_held else parameter.sigma**2
                    self.parameters = appended(self.parameters, blank(PARAMETER, 1, variance=variance))
        return self._pair_numbers[node, peer, kind]

    def _add_pair(self, one: int, other: int, kind: int, noise: float, bias: float) -> Any:
        a, b = (self.place(self.names[radio]) for radio in (one, other))
        stated = {
            "noise_variance": noise,
            "least_noise": noise,
            "bias_variance": bias,
            "stated_bias": bias,
            "unit": 1.0,
        }
        unheard = {"nlos_factor": 1.0, "last_heard": -np.inf, "markov_time": np.inf}
        states = dict.fromkeys(("bias", "markov", "length", "stretch"), ABSENT)
        self._pair_numbers[one, other, kind] = len(self.pairs)
        new = blank(PAIR, 1, a=a, b=b, kind=kind, radios=(one, other), **stated, **unheard, **states)
        self.pairs = appended(self.pairs, new)
        return self.pairs[-1]

    def equation(self, kind: str) -> Equation:
        return self.equations[self.kinds[kind]]

    @property
    def reading_kinds(self) -> list[int]:
        """Those that it has pairs of."""
        return [kind for kind in np.unique(self.pairs["kind"]).tolist() if kind != STAMPS]

    @property
    def by_kind(self) -> list[Array]:
        """The pairs of each kind that it has, the stamps' included."""
        return groups(self.pairs["kind"])

    @property
    def of_stamps(self) -> Array:
        """Whether each pair's links are stamps."""
        return np.asarray(self.pairs["kind"] == STAMPS)

    @property
    def ends(self) -> Array:
        """The two nodes of each pair."""
        return np.column_stack((self.pairs["a"], self.pairs["b"]))

    @property
    def moves(self) -> Array:
        """Whether each pair's bias may change: if it has an end that moves, or is of a sensor that may drift."""
        return np.asarray((self.nodes["moves"][self.ends].any(axis=1) | ~self.of_stamps) & self.pairs["persists"])

    def pair_name(self, pair: int) -> str:
        return "-".join(self.names[end] for end in self.ends[pair])
