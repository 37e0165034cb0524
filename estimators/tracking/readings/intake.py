"""Readings on their way into the filter: linearised, or gathered for a node that has no position or heading yet."""

import cmath
import math
from collections import defaultdict
from itertools import count, groupby, product

import numpy as np

from estimators.tracking.kernel.records import ABSENT, FACTORS, STAMPS, Record
from estimators.tracking.lengths import MEASURED
from estimators.tracking.readings.linear import Batch, linearised, needs_only_places, points_of
from estimators.tracking.readings.rows import STEP_X, STEP_Y, TURNED_SO_FAR
from estimators.tracking.readings.window import ENTRY, Window
from estimators.tracking.state import State
from sim.log.readings import RANGE
from sim.utilities.arrays import Array

# A heading is taken from the way between two fixes once that is so many times as long as their errors.
_LONG_WAY = 4.0


class Intake:
    """For each node, `reckoned` is where its odometer has it, as x + iy, and `turned` the sum of its turns."""

    def __init__(self, state: State) -> None:
        self._state, self._groups = state, count(1)
        self.windows: dict[int, Window] = defaultdict(Window)
        self.reckoned, self.turned = defaultdict[int, complex](complex), defaultdict[int, float](float)
        # For a node with no heading: an earlier fix, its variance, and where the odometer had it then.
        self._set_out: dict[int, tuple[complex, float, complex]] = {}

    def linearise(self, message: Array, time: float) -> None:
        """Make the state's `equations` those of a message's readings, about the prediction for its time."""
        state, rows = self._state, message[1:]
        pairs, ahead = rows["pair"], time - state.common["time"]
        predicted = np.append(state.mean, 0.0)
        equations, first = np.zeros((len(rows), FACTORS + state.roster.most_inputs)), 0
        rows["equation"], rows["unplaced"] = np.arange(len(rows)), False
        for kind, of_kind in groupby(state.pairs["kind"][pairs].tolist()):
            part, equation = np.arange(first, first := first + len(list(of_kind))), state.roster.equations[kind]
            path_time = np.full(len(part), time - state.common["host_lead"])
            batch = Batch(kind, pairs[part], rows["given"][part], rows["sigma"][part], path_time)
            inputs = predicted[state.belief.inputs[batch.pairs, :, : equation.width]]
            values = inputs[:, 0] if math.isnan(ahead) else inputs[:, 0] + ahead * inputs[:, 1]
            if not (is_ready := self._is_ready(batch, message[0], rows["node"][part])).all():
                rows["unplaced"][part] = ~is_ready
                self._gather(batch, values, time, ~is_ready)
                part = part[is_ready]
                batch, values = Batch(kind, *(column[is_ready] for column in batch[1:])), values[is_ready]
            if len(values):
                deviations = self._deviations(batch) if equation.locates else None
                equations[part], rows["unit"][part] = linearised(state, batch, values, deviations)
        state.set_equations(equations)

    def _is_ready(self, batch: Batch, head: Record, peers: Array) -> Array:
        nodes, equation = self._state.nodes, self._state.roster.equations[batch.kind]
        node, ready = nodes[head["node"]], np.ones(len(peers), dtype=bool)
        if equation.needs_places:
            ready &= nodes["placed"][peers] & node["placed"] & (node["has_heading"] or not equation.needs_odometer)
        if equation.has_clock:
            ready &= nodes["started"][nodes["keeper"][self._state.pairs["radios"][batch.pairs]]].all(axis=1)
        return ready

    def _deviations(self, batch: Batch) -> Array:
        """Of each node's coordinates against its peer's."""
        covariance, at = self._state.covariance, self._state.roster.equations[batch.kind].inputs
        states = self._state.belief.inputs[batch.pairs, 0]
        node, peer = states[:, at["node"]], states[:, at["peer"]]
        variances = covariance[node, node] * (node != ABSENT)
        if (has_peer := peer != ABSENT).any():
            variances += (covariance[peer, peer] - 2 * covariance[node, peer] * (node != ABSENT)) * has_peer
        return np.asarray(np.sqrt(np.abs(variances)))

    def _gather(self, batch: Batch, values: Array, time: float, waiting: Array) -> None:
        state, equation = self._state, self._state.roster.equations[batch.kind]
        if not needs_only_places(equation):
            return
        pairs, entries = state.pairs.take(batch.pairs), np.zeros(len(batch.pairs), ENTRY)
        entries["kind"], entries["pair"], entries["given"], entries["time"] = batch.kind, batch.pairs, batch.given, time
        entries["point"][:, : equation.width] = points_of(state, batch, values)
        entries["group"] = next(self._groups) if equation.measurement.shares_offset else 0
        variance = pairs["noise_variance"][:, 0] * state.kinds["noise_factor"][batch.kind] + _of_biases(pairs)
        entries["sigma"] = batch.sigma * np.sqrt(variance)
        nlos = state.roster.nlos.get(batch.kind)
        if (
            growth := nlos.growth if nlos else state.roster.growth.get(batch.kind)
        ) and not equation.measurement.shares_offset:
            entries["sigma"] *= growth.at(batch.given[:, 0])
        if state.roster.paths:
            spans = state.nodes["path"][state.roster.ends[batch.pairs]]
            waiting = waiting & state.roster.paths.cover(spans, batch.path_time[:, None]).all(axis=1)
        self._hand_out(entries[waiting])

    def gather_lengths(self, pairs: Array) -> None:
        """A free length is of this moment only. Where an end moves in a known way, its past values count as ranges."""
        state, roster, time = self._state, self._state.roster, float(self._state.common["time"])
        rows = state.pairs.take(pairs)
        ends = state.nodes.take(roster.ends[pairs])
        moves_as_known = (ends["has_odometer"] | (ends["path"][..., 0] != ABSENT)).any(axis=1)
        variances = state.covariance.diagonal()[rows["length"]]
        wanted = (rows["kind"] == STAMPS) & (rows["length"] != ABSENT) & (variances < MEASURED * state.vague)
        if not (wanted := wanted & moves_as_known).any():
            return
        rows, entries, at = rows[wanted], np.zeros(wanted.sum(), ENTRY), roster.equation(RANGE).inputs
        places = state.places() + state.displacements()
        entries["kind"], entries["pair"], entries["time"] = roster.kinds[RANGE], pairs[wanted], time
        entries["point"][:, at["node"]], entries["point"][:, at["peer"]] = places[rows["a"]], places[rows["b"]]
        entries["given"][:, 0] = state.mean[rows["length"]] / state.stretch[0]
        entries["sigma"] = np.sqrt(variances[wanted] + _of_biases(rows))
        self._hand_out(entries)

    def _hand_out(self, entries: Array) -> None:
        """To the window of each end that has no position."""
        state, nodes, ends = self._state, self._state.nodes, self._state.roster.ends[entries["pair"]]
        for side, number in {*product([0], ends[:, 0].tolist()), *product([1], ends[:, 1].tolist())}:
            if nodes["placed"][number]:
                continue
            of_node, others = entries[ends[:, side] == number], ends[ends[:, side] == number, 1 - side]
            of_node["is_peer"], of_node["other"], of_node["other_placed"] = side, others, nodes["placed"][others]
            of_node["other_variance"] = [state.spread(first) / state.space for first in nodes["position"][others]]
            of_node["reckoned"], window = self.reckoned[number], self.windows[number]
            window.accumulates = nodes["has_odometer"][number] or not nodes["moves"][number]
            nodes["fresh_links"][number] += len(of_node)
            for together in [of_node] if of_node["group"][0] else np.split(of_node, len(of_node)):
                window.add(together)

    def step(self, head: Record) -> None:
        """Follow an odometer's step. A node that is placed gets its heading from the way that it has come."""
        state, number = self._state, int(head["node"])
        node, given = state.nodes[number], head["given"]
        self.reckoned[number] += complex(given[STEP_X], given[STEP_Y])
        self.turned[number] = float(given[TURNED_SO_FAR])
        if node["has_heading"] or not node["placed"]:
            self._set_out.pop(number, None)
            return
        horizontal = slice(node["position"], node["position"] + 2)
        now = complex(*state.mean[horizontal]), state.covariance.diagonal()[horizontal].sum(), self.reckoned[number]
        then = self._set_out.setdefault(number, now)
        way, variance = now[2] - then[2], now[1] + then[1]
        if abs(way) ** 2 > _LONG_WAY**2 * variance and now[0] != then[0]:
            state.head(number, cmath.phase((now[0] - then[0]) / way), _LONG_WAY**-1)
        elif _LONG_WAY * now[1] < then[1]:
            self._set_out[number] = now


def _of_biases(pairs: Array) -> Array:
    return np.asarray(pairs["bias_variance"] + pairs["markov_variance"].sum(axis=1))
