"""The baselines of ../shared/data/README.md, in plain NumPy and SciPy."""

import numpy as np
import pandas as pd
from scipy.ndimage import minimum_filter1d
from scipy.optimize import least_squares
from scipy.stats import median_abs_deviation

METRES_PER_TICK = 299_702_547 / 63_897_600_000
ACCELERATION, DELAY, BIAS, MEMORY, NOISE, KNEE = 0.5, 0.3, 0.15, 1.0, 0.05, 2.0


def double_sided(rows):
    """Each exchange's host time, its two nodes, its poll and its range. Ranges that no room holds are left out."""
    t0, t1, t2, t3, t4, t5 = rows.iloc[:, 4:10].to_numpy(dtype=np.int64).T
    first, reply, second, final = ((d % 2**40).astype(float) for d in (t3 - t0, t2 - t1, t5 - t2, t4 - t3))
    metres = (first * second - reply * final) / (first + second + reply + final) * METRES_PER_TICK
    table = pd.DataFrame({"time": rows[0], "i": rows[1].astype(str), "j": rows[2].astype(str), "poll": t0, "r": metres})
    return table[table["r"].between(0, 50)]


def ranges_to(name, rows, anchors):
    """One node's exchanges with the anchors, less the bias that the anchors' own ranges have in common."""
    table = double_sided(rows)
    own = (table["i"] == name) | (table["j"] == name)
    medians = table[~own].groupby(["i", "j"])["r"].median()
    common = np.median([r - np.linalg.norm(anchors[i] - anchors[j]) for (i, j), r in medians.items()])
    table = table[own]
    return table.assign(anchor=table["j"].where(table["i"] == name, table["i"]), r=table["r"] - common)


def at_rest(name, rows, anchors, weighted):
    """A Cauchy-loss fit to each link's median range, from either side of the anchors.

    If `weighted`, a link counts by its own scatter.
    """
    links, centre = ranges_to(name, rows, anchors).groupby("anchor")["r"], np.mean([*anchors.values()], 0)
    ranges, scatter = links.median(), links.agg(median_abs_deviation).to_numpy()
    points, weights = np.array([anchors[own] for own in ranges.index]), np.median(scatter) / scatter if weighted else 1

    def misses(place):
        return weights * (np.linalg.norm(points - place, axis=1) - ranges.to_numpy())

    fits = [least_squares(misses, np.add(centre, (0, side, 0)), loss="cauchy", f_scale=0.1) for side in (-1, 1)]
    return min(fits, key=lambda fit: fit.cost).x


def _miluv_span(rows, later, earlier):
    """In metres. The columns are in nanoseconds, and wrap."""
    metres_per_nanosecond = METRES_PER_TICK * 63.8976
    return (rows[later] - rows[earlier]).to_numpy() * metres_per_nanosecond % (2**32 * METRES_PER_TICK)


def miluv_ranges(rows, end="_raw"):
    """The two replies give the ratio of the clocks' rates."""
    trip, reply, heard, sent = (
        _miluv_span(rows, later + end, earlier + end)
        for later, earlier in (("rx2", "tx1"), ("tx2", "rx1"), ("rx3", "rx2"), ("tx3", "tx2"))
    )
    return (trip - reply * heard / sent) / 2


def miluv_differences(rows):
    """The listener's distance from the responder less that from the initiator."""
    rate = _miluv_span(rows, "tx3_raw_n", "tx2_raw_n") / _miluv_span(rows, "rx3_raw", "rx2_raw")
    waited = _miluv_span(rows, "rx2_raw", "rx1_raw") * rate
    return waited - _miluv_span(rows, "tx2_raw_n", "rx1_raw_n") - miluv_ranges(rows, "_raw_n")


def median_range(log, a, b):
    """Of a log with a row for each stamp: the double-sided ranges from all turns of a, b and a again."""
    senders = log["message"].map(log[log["event"] == "tx"].set_index("message")["node"])
    own = log[senders.isin([a, b])].assign(sender=senders)
    both = own.pivot_table("ticks", ["message", "sender"], "node")[[a, b]].dropna().sort_values(a).reset_index()
    ranges = []
    for start in range(len(both) - 2):
        turn = both[start : start + 3]
        if turn["sender"].tolist() == [a, b, a]:
            (first, final), (reply, second) = np.diff(turn[a]) % 2**40, np.diff(turn[b]) % 2**40
            ranges.append((first * second - reply * final) / (first + second + reply + final))
    return np.median(ranges) * METRES_PER_TICK


def best_window_minimum(stamps, true_offset):
    """The RMSE of the least delay each way in a sliding window, with the truth's help for the skew and the length."""
    t1, t2, t3, t4 = stamps.T
    line = np.polynomial.Polynomial.fit(t1, true_offset(t1), 1)
    there, back, middle = t2 - t1 - line(t1), t4 - t3 + line(t4), (t1 + t4) / 2
    errors = []
    for length in np.unique(np.geomspace(3, len(t1), 30).astype(int) | 1):
        least = [minimum_filter1d(delays, length, mode="nearest") for delays in (there, back)]
        errors.append(line(middle) + (least[0] - least[1]) / 2 - true_offset(middle))
    return float(np.sqrt(np.mean(np.square(errors), axis=1)).min())


def range_smoother(ranges, start, model):
    """A Kalman filter on ranges with Huber's weights, and its Rauch-Tung-Striebel pass. It is told the start.

    `ranges` has the columns `time`, `anchor`, `point` and `r`. The `model` has the acceleration, the standard
    deviations of a common bias, of each link's Gauss-Markov bias and of the noise, and any limits on height. Returns
    the times, and for the filter and the smoother the positions and their covariances.
    """
    acceleration, common, bias, noise, (low, high) = model
    number = {anchor: 7 + index for index, anchor in enumerate(ranges["anchor"].unique())}
    state, count = np.r_[start, np.zeros(4 + len(number))], len(number)
    covariance = np.diag([0.25] * 3 + [1.0] * 3 + [common**2] + [bias**2 + 1e-12] * count)
    steps, times = [], ranges["time"].to_numpy()
    for row, span in zip(ranges.itertuples(), np.diff(times, prepend=times[0]).clip(0), strict=True):
        kept = np.exp(-span / MEMORY)
        step, gained = (
            np.diag([1.0] * 7 + [kept] * count),
            np.diag([0.0] * 7 + [(bias**2 + 1e-12) * (1 - kept**2)] * count),
        )
        step[:3, 3:6] = span * np.eye(3)
        gained[:6, :6] = acceleration**2 * np.kron([[span**3 / 3, span**2 / 2], [span**2 / 2, span]], np.eye(3))
        predicted, spread = step @ state, step @ covariance @ step.T + gained

        apart, slope = predicted[:3] - row.point, np.zeros(len(state))
        slope[:3], slope[[6, number[row.anchor]]] = apart / np.linalg.norm(apart), 1.0
        miss = row.r - np.linalg.norm(apart) - predicted[6] - predicted[number[row.anchor]]
        cross = spread @ slope
        variance = slope @ cross + noise**2
        variance *= max(miss**2 / (KNEE**2 * variance), 1.0)
        state, covariance = predicted + cross * miss / variance, spread - np.outer(cross, cross) / variance
        state[2] = np.clip(state[2], low, high)
        steps.append((step, predicted, spread, state, covariance))
    smoothed = [(state, covariance)]
    for (_, _, _, state, covariance), (step, predicted, spread, _, _) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        gain, (later, later_spread) = np.linalg.lstsq(spread, step @ covariance, rcond=None)[0].T, smoothed[-1]
        smoothed.append((state + gain @ (later - predicted), covariance + gain @ (later_spread - spread) @ gain.T))
    both = ([own[3:] for own in steps], smoothed[::-1])
    return times, [(np.array([x[:3] for x, _ in own]), np.array([p[:3, :3] for _, p in own])) for own in both]
