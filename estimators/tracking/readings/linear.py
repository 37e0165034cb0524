"""Readings as linear equations in the states, about the filter's prediction or the smoother's nominal path."""

from typing import NamedTuple

import numpy as np

from estimators.model.measurement import PREVIOUS, TURNED, Equation
from estimators.tracking.kernel.records import ABSENT, CONSTANT, FACTORS, LEFT_OUT, OFFSET_FACTOR
from estimators.tracking.roster import Roster
from estimators.tracking.state import State
from sim.utilities.arrays import Array, groups

_ENDS = (("node", "a"), ("peer", "b"))
# A numerical Jacobian needs many copies of its readings, so they are taken so many at a time.
_BATCH = 50_000
# An anchor's velocity is taken from its path over so many seconds.
_MOMENT = 1e-3


class Batch(NamedTuple):
    """Readings of one kind: their pairs, what is given of them, and their times on the anchors' paths."""

    kind: int
    pairs: Array
    given: Array
    sigma: Array
    path_time: Array


def points_of(state: State, batch: Batch, values: Array) -> Array:
    """All that the readings take from the state, if the state of each input has these `values`."""
    roster, equation = state.roster, state.roster.equations[batch.kind]
    points = values * roster.gains[batch.kind] + state.known_inputs[batch.pairs, : equation.width]
    if "heading" in equation.inputs:
        points[:, equation.inputs["heading"].start] += batch.given[:, equation.columns.index(TURNED)]
    for name, end in _ENDS if roster.paths else ():
        spans = state.nodes["path"][state.pairs[end][batch.pairs]]
        here = roster.paths.at(spans, batch.path_time)[0]
        if name in equation.inputs:
            points[:, equation.inputs[name]] += here
        if at := equation.inputs.get(f"{name}_velocity"):
            points[:, at] += (roster.paths.at(spans, batch.path_time + _MOMENT)[0] - here) / _MOMENT
    return np.asarray(points)


def linearised(state: State, batch: Batch, values: Array, deviations: Array | None = None) -> tuple[Array, Array]:
    """The readings' rows of `Belief.equations`, and the standard deviation that is each one's unit.

    With the standard `deviations` of the node's coordinates, they allow for what linearising leaves out.
    """
    roster, equation, points = state.roster, state.roster.equations[batch.kind], points_of(state, batch, values)
    residual, slopes, unit = equation.residual(points, batch.given), equation.jacobian(points, batch.given), batch.sigma
    if growth := roster.growth.get(batch.kind):
        unit = unit * growth.at(equation.distance(points))
    left_out = 0.0 if deviations is None else equation.left_out(points, batch.given, residual, deviations)
    if nlos := roster.nlos.get(batch.kind):
        doubt = 0.0 if deviations is None else np.sqrt((deviations**2).sum(axis=1))
        residual, factor = nlos.applied(batch.given[:, 0], residual, doubt)
        unit = unit * factor
    for name, end in _ENDS if roster.paths else ():
        if at := equation.inputs.get(name):
            variances = roster.paths.at(state.nodes["path"][state.pairs[end][batch.pairs]], batch.path_time)[1]
            left_out += variances * (slopes[:, at] ** 2).sum(axis=1)
    rows = np.zeros((len(points), FACTORS + roster.most_inputs))
    factors = rows[:, FACTORS : FACTORS + equation.width] = slopes * -roster.gains[batch.kind] / unit[:, None]
    rows[:, CONSTANT] = residual / unit + (factors * values).sum(axis=1)
    rows[:, LEFT_OUT], rows[:, OFFSET_FACTOR] = left_out / unit**2, 1 / unit
    equation.check(rows)
    return rows, unit


def about_the_nominal_path(state: State, stamps: Array) -> Array:
    """The equations of all readings. This leaves in each one's row its `unit`, `error` and `distance`."""
    is_head = stamps["pair"] == ABSENT
    rows, heads = np.flatnonzero(stamps["is_reading"] & ~is_head), np.flatnonzero(is_head)
    heads, roster = heads[heads.searchsorted(rows) - 1], state.roster
    equations, kinds = np.zeros((len(rows), FACTORS + roster.most_inputs)), roster.pairs["kind"][stamps["pair"][rows]]
    stamps["equation"][rows], marks = np.arange(len(rows)), _last_marks(stamps)
    for of_kind in groups(kinds):
        for part in np.array_split(of_kind, len(of_kind) // _BATCH + 1):
            at, head, kind = rows[part], heads[part], int(kinds[part[0]])
            batch = Batch(kind, stamps["pair"][at], stamps["given"][at], stamps["sigma"][at], stamps["path_time"][head])
            values = _nominal_values(state, batch, stamps, {"node": head, "peer": at, PREVIOUS: marks[head]})
            equations[part], stamps["unit"][at] = linearised(state, batch, values)
            equation, points = roster.equations[kind], points_of(state, batch, values)
            stamps["error"][at] = equation.residual(points, batch.given)
            if equation.measurement.may_grow:
                stamps["distance"][at] = equation.distance(points)
    return equations


def _last_marks(stamps: Array) -> Array:
    """For each row that reads an odometer, the one before it that did, or else itself."""
    last, marks = np.arange(len(stamps)), np.flatnonzero(stamps["marks"])
    for of_node in groups(stamps["node"][marks]) if len(marks) else ():
        last[marks[of_node[1:]]] = marks[of_node[:-1]]
    return last


def _nominal_values(state: State, batch: Batch, stamps: Array, rows: dict[str, Array]) -> Array:
    """A residual is taken to be linear in the clocks' rates, which so need none."""
    roster, equation = state.roster, state.roster.equations[batch.kind]
    of_constants = np.zeros(len(state.mean) + 1)
    of_constants[state.parameters["state"]] = state.parameters["nominal"]
    states = state.belief.inputs[batch.pairs, 0, : equation.width]
    values = of_constants[states]
    for name, at in equation.inputs.items():
        if name in rows:
            values[:, at] = _nominal_places(roster, stamps, rows[name])[:, : at.stop - at.start]
        elif name in ("node_velocity", "peer_velocity"):
            values[:, at] = stamps["nominal_velocity"][rows[name.removesuffix("_velocity")], : roster.space]
        elif name == "heading":
            values[:, at.start] = stamps["nominal_heading"][rows["node"]]
    return np.where(states == ABSENT, 0.0, values)


def _nominal_places(roster: Roster, stamps: Array, rows: Array) -> Array:
    nodes = stamps["node"][rows]
    return np.where(roster.nodes["is_known"][nodes, None], roster.nodes["nominal"][nodes], stamps["nominal"][rows])


def needs_only_places(equation: Equation) -> bool:
    return "node" in equation.inputs and equation.inputs.keys() <= {"node", "peer", *equation.measurement.parameters}
