"""A log's readings as rows of the tracker's table."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from estimators.model.assumptions import HOST
from estimators.model.measurement import MOST_GIVEN, TURNED, Equation
from estimators.model.noise_level import robust_scale
from estimators.model.sensors import SIDEWAYS
from estimators.tracking.kernel.records import ABSENT, STAMP
from estimators.tracking.roster import Roster
from estimators.tracking.tables import appended, blank
from sim.log.readings import DIFFERENCE, FORWARD, HEIGHT, RANGE, RATE_OFFSET, TURN
from sim.utilities.arrays import Array, run_starts
from sim.utilities.errors import InputError, listing

# In the node's row of a message that reads an odometer, `given` has the sum of the turns, and the step in its frame.
TURNED_SO_FAR, STEP_X, STEP_Y = range(3)
# The columns that say which readings are one message.
_MESSAGE = ["host_time", "node", "group"]
# A vehicle slips sideways by at least this share of the noise in its steps, which shows from so many of those.
_SLIP, _FEWEST_STEPS = 0.5, 20
# That noise is first taken to be at least this share of a step.
_STEP_SHARE = 0.05


class _Turns(NamedTuple):
    """The sum of a node's turns: so far, and at its last `forward` row."""

    latest: float = 0.0
    at_last_step: float = 0.0


class ReadingRows:
    """It takes a log's readings at once, or in parts as they come. Their nodes and pairs join the roster."""

    def __init__(self, roster: Roster) -> None:
        self._roster, self._turns = roster, dict[int, _Turns]()
        self.notes: dict[str, None] = {}

    def __call__(self, readings: pd.DataFrame) -> Array:
        """The messages in order of time."""
        roster = self._roster
        if roster.assumed.queueing:
            raise InputError("queueing is for logs of stamps alone; leave it out of [model], or leave out the readings")
        numbered = {name: self._numbers(readings[name]) for name in ("node", "peer", "other")}
        rows = readings.assign(**numbered, group=0)
        by_kind = dict(iter(rows.groupby("kind", observed=True)))
        turns = by_kind.pop(TURN, rows[:0])
        if unknown := sorted(by_kind.keys() - (roster.kinds.keys() - {SIDEWAYS, RATE_OFFSET})):
            known = listing(sorted({*roster.kinds, TURN} - {SIDEWAYS, RATE_OFFSET}), 20)
            raise InputError(
                f"the log has readings of kind {listing(map(repr, unknown))}, and the known ones are {known}; mend or "
                "remove those rows, or pass a Measurement for them"
            )
        if HEIGHT in by_kind and roster.space < 3:
            self.notes["the heights are left out, since the site is 2-D; give the anchors three coordinates"] = None
            del by_kind[HEIGHT]
        if RANGE in by_kind:
            by_kind[RANGE] = self._of_sought_nodes(by_kind[RANGE])
        if DIFFERENCE in by_kind:
            by_kind[DIFFERENCE] = self._as_pseudoranges(by_kind[DIFFERENCE])
        by_kind |= self._with_odometry(by_kind, turns)
        parts = [self._of_kind(roster.kinds[kind], of_kind) for kind, of_kind in by_kind.items() if len(of_kind)]
        return self._messages(pd.concat(parts, ignore_index=True)) if parts else np.zeros(0, STAMP)

    def _numbers(self, names: pd.Series) -> Array:
        names = names.cat.remove_unused_categories()
        return np.asarray(np.array([*map(self._roster.node, names.cat.categories), ABSENT])[names.cat.codes])

    def _range_biases(self, *ends: pd.Series) -> list[Array]:
        biases = np.array([*map(self._roster.assumed.range_bias, self._roster.names), 0.0])
        return [biases[end] for end in ends]

    def _of_sought_nodes(self, ranges: pd.DataFrame) -> pd.DataFrame:
        """A range is the same both ways, so both go as one pair, whose node is one that is sought."""
        roster, node, peer = self._roster, ranges["node"].to_numpy(), ranges["peer"].to_numpy()
        is_known = np.append(roster.nodes["is_known"][roster.places], True)
        swaps = (peer != ABSENT) & np.where(is_known[node] == is_known[peer], peer < node, is_known[node])
        value = ranges["value"] - sum(self._range_biases(ranges["node"], ranges["peer"]))
        return ranges.assign(node=np.where(swaps, peer, node), peer=np.where(swaps, node, peer), value=value)

    def _as_pseudoranges(self, differences: pd.DataFrame) -> pd.DataFrame:
        """The ranges, less an unknown offset, that fit the differences of one time and node.

        Each has an error of its own, so that differences which share an anchor share its error.
        """
        self._check_peers(DIFFERENCE, differences)
        count, (to_peer, to_other) = len(differences), self._range_biases(differences["peer"], differences["other"])
        ends = pd.concat([differences, differences.assign(peer=differences["other"])], ignore_index=True)
        end = ends.groupby(["host_time", "node", "peer"], sort=False).ngroup().to_numpy()
        signs = sparse.csr_array((np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), end)))
        normal = signs.T @ signs
        group = sparse.csgraph.connected_components(normal, directed=False)[1]
        # One range of each group is held at 0.
        held = np.zeros(len(group))
        held[np.unique(group, return_index=True)[1]] = 1.0
        values = differences["value"].to_numpy() - to_peer + to_other
        ranges = sparse.linalg.spsolve(sparse.csc_array(normal + sparse.diags_array(held)), signs.T @ values)
        stated = ends["sigma"].fillna(self._roster.equation(DIFFERENCE).measurement.sigma)
        sigma = np.sqrt(np.bincount(end, stated**2) / np.bincount(end) / 2)
        first = ends.iloc[np.unique(end, return_index=True)[1]]
        return first.assign(value=ranges, sigma=sigma, group=group + 1, is_stated=first["sigma"].notna())

    def _with_odometry(self, by_kind: dict[str, pd.DataFrame], turns: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The kinds that need a heading, with the sum of their node's turns. Each step is also one `SIDEWAYS` of 0."""
        roster = self._roster
        wanting = {kind: rows for kind, rows in by_kind.items() if roster.equation(kind).needs_odometer}
        found: dict[str, list[pd.DataFrame]] = {kind: [] for kind in (*wanting, SIDEWAYS)}
        for node in np.unique(np.concatenate([rows["node"] for rows in (turns, *wanting.values())])).tolist():
            of_node = {kind: rows[rows["node"] == node] for kind, rows in {**wanting, TURN: turns}.items()}
            facts = roster.nodes[roster.places[node]]
            if facts["is_known"] or not facts["moves"]:
                note = (
                    f"node {roster.names[node]}: its odometry is left out, since it is an anchor or taken to be at rest"
                )
                self.notes[note] = None
                continue
            for kind, rows in self._of_odometer(node, of_node).items():
                found[kind].append(rows)
        return {kind: pd.concat(parts) if parts else turns[:0] for kind, parts in found.items()}

    def _of_odometer(self, node: int, by_kind: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        turns, before = by_kind.pop(TURN), self._turns.get(node, _Turns())
        sums = before.latest + np.append(0.0, turns["value"].cumsum())
        by_kind = {
            kind: rows.assign(**{TURNED: sums[turns["host_time"].searchsorted(rows["host_time"], side="right")]})
            for kind, rows in by_kind.items()
        }
        self._turns[node] = before._replace(latest=sums[-1])
        if not len(steps := by_kind.get(FORWARD, turns[:0])):
            return by_kind
        self._roster.add_odometer(node, turns["sigma"].mean(), _scatter(turns), len(turns) / len(steps))
        self._turns[node] = _Turns(sums[-1], steps[TURNED].iloc[-1])
        turn = np.diff(steps[TURNED], prepend=before.at_last_step)
        chord = steps["value"] * np.sinc(turn / (2 * np.pi))
        steps = steps.assign(**{TURNED: steps[TURNED] - turn / 2}, value=chord, turn=turn)
        least, stated = _scatter(steps), self._roster.equation(FORWARD).measurement
        guess = max(2 * least, _STEP_SHARE * steps["value"].abs().mean()) if least else stated.sigma
        steps = steps.assign(least=least, guess=guess)
        sideways = steps.assign(value=0.0, sigma=np.nan, least=_SLIP * least)
        return by_kind | {FORWARD: steps, SIDEWAYS: sideways}

    def _check_peers(self, kind: str, rows: pd.DataFrame) -> None:
        if len(lacking := rows["host_time"][rows["peer"] == ABSENT]):
            raise InputError(f"the {kind} at host_time {lacking.iloc[0]:.15g} s names no peer; add that")

    def _of_kind(self, kind: int, rows: pd.DataFrame) -> pd.DataFrame:
        roster = self._roster
        equation = roster.equations[kind]
        if equation.has_peer:
            self._check_peers(equation.kind, rows)
        if equation.needs_odometer and not roster.nodes["has_odometer"][roster.places[rows["node"]]].all():
            raise InputError(f"readings of kind {equation.kind} need their node's heading; add its forward rows")
        peer = rows["peer"] if equation.has_peer else roster.node(HOST)
        unstated = rows["guess"] if "guess" in rows and equation.measurement.is_guess else equation.measurement.sigma
        sigma = rows["sigma"].fillna(unstated)
        is_stated = bool(rows.get("is_stated", rows["sigma"].notna()).all())
        ends = pd.DataFrame({"node": rows["node"], "peer": peer})
        number = ends.groupby(["node", "peer"], sort=False).ngroup().to_numpy()
        unit, firsts = float(sigma.median()), np.unique(number, return_index=True)[1]
        least = rows["least"].to_numpy() if "least" in rows else np.zeros(len(rows))
        pairs = [
            roster.reading_pair(a, b, kind, unit, is_stated, lowest)
            for (a, b), lowest in zip(ends.to_numpy()[firsts].tolist(), least[firsts], strict=True)
        ]
        given = {f"given{index}": column for index, column in enumerate(_given(equation, rows).T)}
        group = rows["group"].astype(np.int64) + (kind << 32) * equation.measurement.shares_offset
        return ends.assign(host_time=rows["host_time"], group=group, pair=np.array(pairs)[number], sigma=sigma, **given)

    def _messages(self, rows: pd.DataFrame) -> Array:
        roster = self._roster
        rows["kind"] = roster.pairs["kind"][rows["pair"]]
        # The first of the two rows of a step says whether the message reads an odometer, and a node has one at a time.
        rows["is_step"] = rows["kind"] == roster.kinds[FORWARD]
        if rows[rows["is_step"]].duplicated(_MESSAGE).any():
            raise InputError("a node has two forward rows at one host_time; add them up, or give each its own time")
        rows = rows.sort_values([*_MESSAGE, "kind"], kind="stable", ignore_index=True)
        is_first = np.any([run_starts(rows[name].to_numpy()) for name in _MESSAGE], axis=0)
        message, given = is_first.cumsum() - 1, rows.filter(like="given").to_numpy()
        readings = _blank_rows(roster, rows["peer"].to_numpy(), rows["host_time"].to_numpy())
        readings["pair"], readings["sigma"], readings["given"] = rows["pair"], rows["sigma"], given
        heads = _blank_rows(roster, rows["node"].to_numpy()[is_first], readings["host_time"][is_first])
        heads["rows"] = np.bincount(message) + 1
        if (is_step := rows["is_step"].to_numpy()).any():
            _mark(heads, message[is_step], given[is_step], given[rows["kind"] == roster.kinds[SIDEWAYS]], roster)
        return appended(heads, readings).take(np.argsort(np.append(np.arange(len(heads)), message), kind="stable"))


def _scatter(steps: pd.DataFrame) -> float:
    """The noise of an odometer's steps, from how unevenly their rate changes. It is 0 if they are too few to tell.

    Ranges say little of it, and a likelihood would take it all for acceleration.
    """
    if len(steps) < _FEWEST_STEPS or not (waits := np.diff(steps["host_time"])).all():
        return 0.0
    values = steps["value"].to_numpy()[1:]
    # Where the steps are even and only their host times jitter, the steps themselves are the smoother.
    each = (np.abs(np.diff(series, 2)) for series in (values, values / waits * np.median(waits)))
    return min(robust_scale(sizes[sizes > 0]) if sizes.any() else 0.0 for sizes in each) / math.sqrt(6)


def _given(equation: Equation, rows: pd.DataFrame) -> Array:
    given = np.zeros((len(rows), MOST_GIVEN))
    for index, name in enumerate(equation.columns):
        numbers = pd.to_numeric(rows[name], errors="coerce") if name in rows else None
        if numbers is None or numbers.isna().any():
            raise InputError(
                f"measurement {equation.kind!r}: its residual takes {name!r}, which is nothing that is estimated, and "
                "no column of the log with a number in each of its rows"
            )
        given[:, index] = numbers
    return given


def _blank_rows(roster: Roster, radios: Array, host_times: Array) -> Array:
    times = dict.fromkeys(("host_time", "logged"), host_times)
    fixed = {"pair": ABSENT, "part": np.nan, "is_reading": True, "nlos_factor": 1.0}
    return blank(STAMP, len(radios), radio=radios, node=roster.places[radios], **times, **fixed)


def _mark(heads: Array, messages: Array, forward: Array, sideways: Array, roster: Roster) -> None:
    """From what is given of each step's two rows."""
    turned = forward[:, roster.equation(FORWARD).columns.index(TURNED)]
    turn, step = sideways[:, roster.equation(SIDEWAYS).columns.index("turn")], forward[:, 0] * np.exp(1j * turned)
    heads["marks"][messages] = True
    heads["given"][messages, : STEP_Y + 1] = np.column_stack((turned + turn / 2, step.real, step.imag))


def carrier_rows(roster: Roster, sent: Array, heard: Array, message: Array, offsets: Array) -> tuple[Array, Array]:
    """For the rows of some messages and of their receptions, those of the carrier's readings, and each one's message.

    The senders' rows come first.
    """
    read, kind = np.isfinite(offsets), roster.kinds[RATE_OFFSET]
    sigma, messages = roster.equations[kind].measurement.sigma, np.unique(message[read])
    heads = _blank_rows(roster, sent["radio"][messages], sent["host_time"][messages])
    rows = _blank_rows(roster, heard["radio"][read], heard["host_time"][read])
    ends, number = np.unique(
        np.column_stack((sent["radio"][message[read]], rows["radio"])), axis=0, return_inverse=True
    )
    rows["pair"] = np.array([roster.reading_pair(a, b, kind, sigma, False) for a, b in ends.tolist()])[number.ravel()]
    rows["sigma"], rows["given"][:, 0], heads["rows"] = sigma, offsets[read], np.bincount(message[read])[messages] + 1
    rows["repeats"] = heads["repeats"] = True
    return appended(heads, rows), np.append(messages, message[read])
