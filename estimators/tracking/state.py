"""Which states the tracker holds for each node and pair, and how they begin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimators.model.assumptions import OwnFrame
from estimators.tracking.kernel.records import ABSENT, COMMON, KIND, MOST_TERMS, STAMPS, TUNED, Belief, Record
from estimators.tracking.roster import Roster
from estimators.tracking.tables import appended, blank
from sim.utilities.arrays import Array

# A length of which nothing is known has a standard deviation of this many times the anchors' extent, or that of a room
# (m).
_VAGUE, ROOM = 10.0, 10.0
_NODE_STATES, _PAIR_STATES = (
    ("clock", "position", "velocity", "delay", "shift", "heading", "mark"),
    ("bias", "markov", "length", "stretch"),
)


@dataclass
class ClockStart:
    """From the `message` of this number on, a node's clock counts from `origin + fraction`, and shows `at` at `time`.

    `jumped` tells a clock that was reset from one that is new, or began badly. `rate` is the first guess at its x′.
    When the reference starts, all other clocks take a step of unknown size.
    """

    message: int
    node: int
    origin: int
    fraction: float
    time: float
    rate_sigma: float
    jumped: bool = False
    rate: float = 0.0


class State:
    """A `Belief` that grows with its roster. Its tables are copies, so a roster can serve many passes."""

    def __init__(self, roster: Roster) -> None:
        assumed = roster.assumed
        self.roster, self.space, self.speed = roster, roster.space, assumed.speed
        self.vague = (_VAGUE * max(roster.extent, ROOM)) ** 2
        self.nodes, self.pairs = roster.nodes[:0], roster.pairs[:0]
        self.mean, self.covariance = np.zeros(0), np.zeros((0, 0))
        self._common = blank(
            COMMON,
            1,
            space=self.space,
            speed=self.speed,
            extent=roster.extent,
            vague=self.vague,
            reference=roster.reference,
            nominal=roster.nominal_slowness,
            transmit_variance=assumed.noise.transmit**2,
            correlation_time=roster.correlation_time,
            time=np.nan,
            host_lead=np.nan,
            latitude=assumed.earth.latitude if assumed.earth else np.nan,
            **{key: getattr(roster.tuning, key) for key in TUNED},
        )
        self.kinds, self.parameters = blank(KIND, len(roster.equations) + 1, noise_factor=1.0), roster.parameters[:0]
        self.kinds["discounts"][STAMPS] = assumed.robust and assumed.link_sigma > 0
        # What each pair's readings take as an input, beyond its state.
        self.known_inputs, self._equations = np.zeros((0, 0)), np.zeros((0, 0))
        self._belief: Belief | None = None
        self.common["message"] = self.grow([0.0])
        self.common["lapse"] = self.grow([0.0]) if roster.nodes["brief"][roster.reference] else ABSENT
        for name, (mean, variance) in roster.shared.items():
            self.common[name] = self.grow([variance], mean) if variance else ABSENT

    @property
    def common(self) -> Record:
        return self._common[0]

    @property
    def belief(self) -> Belief:
        if self._belief is None:
            terms = np.zeros(MOST_TERMS, dtype=np.int64), np.zeros(MOST_TERMS)
            room = (*terms, np.zeros(len(self.mean)), np.zeros(len(self.nodes) + 1), np.zeros((3, 3)))
            tables = self.nodes, self.pairs, self._common, self.kinds, self.roster.paths.table, self._inputs()
            self._belief = Belief(self.mean, self.covariance, *tables, self._equations, *room)
        return self._belief

    def set_equations(self, equations: Array) -> None:
        self._equations, self._belief = equations, self.belief._replace(equations=equations)

    def _inputs(self) -> Array:
        """`Belief.inputs`. An anchor that has no states has its place among the `known_inputs`."""
        inputs = np.full((len(self.pairs), 2, self.roster.most_inputs), ABSENT)
        self.known_inputs = np.zeros((len(self.pairs), self.roster.most_inputs))
        for number in np.flatnonzero(self.pairs["kind"] != STAMPS).tolist() if self.roster.most_inputs else ():
            pair = self.pairs[number]
            for name, at in self.roster.equations[pair["kind"]].inputs.items():
                for row, first in enumerate(self._states_of(pair, name)):
                    inputs[number, row, at] = ABSENT if first == ABSENT else first + np.arange(at.stop - at.start)
                if name in ("node", "peer") and inputs[number, 0, at.start] == ABSENT:
                    self.known_inputs[number, at] = self.place(pair["a" if name == "node" else "b"])
        return inputs

    def _states_of(self, pair: Record, name: str) -> tuple[int, int]:
        """The first state of an input, and that of its rate."""
        is_peer, numbers = name.startswith("peer"), self.roster.parameter_numbers
        node, radio = self.nodes[pair["b" if is_peer else "a"]], int(pair["radios"][int(is_peer)])
        clock = self.nodes["clock"][self.nodes["keeper"][radio]]
        match name:
            case "node" | "peer":
                return node["position"], node["velocity"]
            case "node_velocity" | "peer_velocity":
                return node["velocity"], ABSENT
            case "node_rate" | "peer_rate":
                return ABSENT if clock == ABSENT else clock + 1, ABSENT
            case "heading":
                return node["heading"], ABSENT
            case "previous":
                return node["mark"], ABSENT
        shared = pair["kind"], name, ABSENT
        return self.parameters["state"][
            numbers[shared if shared in numbers else (*shared[:2], int(pair["radios"][0]))]
        ], ABSENT

    def grow(self, variances: Sequence[float] | Array, means: Sequence[float] | Array | float = 0.0) -> int:
        """Add independent states, and return the index of the first."""
        start, size = len(self.mean), len(self.mean) + len(variances)
        mean, covariance = np.zeros(size), np.zeros((size, size))
        mean[:start], covariance[:start, :start] = self.mean, self.covariance
        mean[start:], covariance[start:, start:] = means, np.diag(variances)
        self.mean, self.covariance, self._belief = mean, covariance, None
        return start

    def drop(self, states: Array) -> None:
        """Take out single states, so that they cost no more time. Whatever had one is left without."""
        kept = np.ones(len(self.mean), dtype=bool)
        kept[states[states != ABSENT]] = False
        renumbered = np.append(np.where(kept, kept.cumsum() - 1, ABSENT), ABSENT)
        for table, columns in ((self.nodes, _NODE_STATES), (self.pairs, _PAIR_STATES), (self.parameters, ["state"])):
            for column in columns:
                table[column] = renumbered[table[column]]
        self.mean, self.covariance, self._belief = self.mean[kept], self.covariance[np.ix_(kept, kept)], None

    def reset(self, start: int, means: Sequence[float] | Array, variances: Sequence[float] | Array) -> None:
        """Forget some consecutive states."""
        part = slice(start, start + len(means))
        self.mean[part] = means
        self.covariance[part] = self.covariance[:, part] = 0.0
        self.covariance[part, part] = np.diag(variances)

    def catch_up(self) -> range:
        """Give states to the nodes and pairs that have joined the roster. Returns the numbers of the new pairs."""
        roster, nodes, pairs = self.roster, len(self.nodes), len(self.pairs)
        if (nodes, pairs) == (len(roster.nodes), len(roster.pairs)):
            return range(0)
        self.nodes = appended(self.nodes, roster.nodes[nodes:])
        self.pairs = appended(self.pairs, roster.pairs[pairs:])
        means: list[float] = []
        variances: list[float] = []

        def added(new: list[float], new_means: Sequence[float] | None = None) -> int:
            means.extend(new_means or [0.0] * len(new))
            variances.extend(new)
            return len(self.mean) + len(variances) - len(new)

        for node in self.nodes[nodes:]:
            if not node["is_known"] or node["survey_variance"]:
                node["position"] = added([node["survey_variance"]] * self.space, node["place"][: self.space].tolist())
            if node["moves"] and not node["is_known"]:
                node["velocity"] = added([0.0] * self.space)
            if node["delay_variance"]:
                node["delay"] = added([node["delay_variance"]], [node["first_delay"]])
            if node["shift_variance"]:
                node["shift"] = added([node["shift_variance"]])
        for pair in self.pairs[pairs:]:
            pair["bias"] = added([pair["bias_variance"]]) if pair["bias_variance"] else ABSENT
            pair["markov"] = [added([variance]) if variance else ABSENT for variance in pair["markov_variance"]]
        if roster.most_inputs:
            known, self.parameters = (
                len(self.parameters),
                appended(self.parameters, roster.parameters[len(self.parameters) :]),
            )
            for new in self.parameters[known:]:
                new["state"] = added([new["variance"]], [new["mean"]]) if new["variance"] else ABSENT
            for number in np.flatnonzero(roster.nodes["has_odometer"] & (self.nodes["heading"] == ABSENT)).tolist():
                node, stated = self.nodes[number], roster.nodes[number]
                node["has_odometer"], node["turn_variance"] = True, stated["turn_variance"]
                node["heading"], node["mark"] = added([0.0, stated["gyro_variance"]]), added([self.vague] * 2)
        self.grow(variances, means)
        return range(pairs, len(self.pairs))

    def axes(self, first: int) -> slice:
        """The states of a position or a velocity."""
        return slice(first, first + self.space)

    def place(self, number: int) -> Array:
        node = self.nodes[number]
        has_states = node["position"] != ABSENT
        return np.array(self.mean[self.axes(node["position"])] if has_states else node["place"][: self.space])

    def places(self) -> Array:
        """`place` for every node."""
        first = self.nodes["position"][:, None]
        states = first + np.arange(self.space)
        return np.where(first == ABSENT, self.nodes["place"][:, : self.space], self.mean.take(states, mode="clip"))

    def displacements(self) -> Array:
        """How far its known path has taken each node from its `place` by now."""
        time = self.common["time"] - self.common["host_lead"]
        return self.roster.paths.at(self.nodes["path"], np.full(len(self.nodes), time))[0]

    def points(self, places: Array) -> Array:
        """Where in space each node is now, if it has its row of `places`."""
        return self.roster.cartesian(places + self.displacements() if self.roster.paths else places)

    def spread(self, first: int) -> float:
        """The summed variances of a position or a velocity."""
        return 0.0 if first == ABSENT else float(self.covariance.diagonal()[self.axes(first)].sum())

    def whereabouts(self, number: int, position: Array) -> tuple[Array, Array]:
        """The mean and the variance of each coordinate of a node of which only the site has anything to say."""
        middle, variance, free = (
            self.nodes[column][number, : self.space] for column in ("middle", "limit_variance", "is_free")
        )
        return np.where(variance < self.vague, middle, position), np.minimum(variance, self.vague) * free

    def enter(self, number: int, position: Array, most: float = np.inf) -> None:
        """Forget how a node has moved, and take it to be somewhere about this position, or within its limits.

        No coordinate gets more variance than the `most`.
        """
        node, (mean, variance) = self.nodes[number], self.whereabouts(number, position)
        free = node["is_free"][: self.space]
        if frame := self._frame_of(number):
            variance[: frame.pinned] = 0.0
        self.reset(node["position"], mean, np.minimum(variance, most))
        if node["has_odometer"]:
            node["has_heading"] = False
            self.reset(node["mark"], mean[:2], [self.vague] * 2)
        if node["velocity"] != ABSENT:
            self.reset(node["velocity"], np.zeros(self.space), node["start_speed"] ** 2 * free)

    def _frame_of(self, number: int) -> OwnFrame | None:
        """The frame whose origin a node is."""
        frame = self.roster.assumed.frame
        return frame if frame and frame.origin == self.roster.names[number] else None

    def head(self, number: int, error: float, sigma: float) -> None:
        """Start a node's heading, by how far it is from the sum of its turns."""
        frame = self._frame_of(number)
        self.reset(self.nodes["heading"][number], [error], [0.0 if frame and frame.heads_along_x else sigma**2])
        self.nodes["has_heading"][number] = self.common["has_headings"] = True

    @property
    def clocks(self) -> Array:
        """The state x of each clock that runs on against the reference's."""
        return np.asarray(self.nodes["clock"][(self.nodes["clock"] != ABSENT) & ~self.nodes["brief"]])

    @property
    def stretch(self) -> tuple[float, float]:
        """A time of flight over its distance, and the variance of that."""
        if (slowness := self.common["slowness"]) == ABSENT:
            return 1.0, 0.0
        return 1 + float(self.mean[slowness]), float(self.covariance[slowness, slowness])

    def add_clock(self, number: int) -> None:
        if self.nodes["clock"][number] == ABSENT and number != self.roster.reference:
            self.nodes["clock"][number] = self.grow([0.0] * 3)

    def start_clock(self, start: ClockStart) -> None:
        self.add_clock(start.node)
        node = self.nodes[start.node]
        node["started"], node["origin"], node["fraction"], node["at"] = True, start.origin, start.fraction, start.time
        node["passed_links"], node["counter_epoch"] = 0, ABSENT
        if start.node == self.roster.reference:
            clocks = self.clocks
            # A change in the reference's rate is in proportion to each clock's own.
            pace = 1 + self.mean[clocks + 1] / self.speed
            self.mean[clocks + 1] += start.rate * pace
            self.covariance[np.ix_(clocks, clocks)] += self.vague
            self.covariance[np.ix_(clocks + 1, clocks + 1)] += start.rate_sigma**2 * np.outer(pace, pace)
        else:
            # Its ageing is measured against the reference's, which doubles the variance.
            variances = [self.vague, start.rate_sigma**2, 2 * node["ageing_variance"]]
            self.reset(node["clock"], [0.0, start.rate, 0.0], variances)
