"""How close each node came to a late send, or to a receive window that was too short."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from sim.engine.deadlines import Deadlines
from sim.recording.truth import Truth
from sim.time import NEVER
from sim.utilities.arrays import Array
from sim.utilities.decimals import FEMTO
from sim.world.world import World

# The kinds of message that each node has asked for, with None for any.
Wanted = Mapping[str, set[str | None]]


def margins(world: World, deadlines: Sequence[Deadlines], truth: Truth, wanted: Wanted) -> pd.DataFrame:
    frames = _frames(world, deadlines, truth, wanted) if any(own.switches for own in deadlines) else {}
    rows = {
        name: (_seconds(own.send), own.late, *_window_margins(own, frames.get(name)), _seconds(own.timeout))
        for name, own in zip(world.named, deadlines, strict=False)
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["send", "late", "opening", "closing", "timeout"])
    return table.rename_axis("node")


def _seconds(least: int) -> float:
    return np.nan if least == NEVER else least / FEMTO


def is_meant(truth: Truth, wanted: Wanted) -> Array:
    """For each reception, whether it is addressed to that node, or is a broadcast of a kind that the node asks for."""
    heard, sent = truth.receptions, truth.transmissions
    kinds, names = [*sent["kind"].cat.categories, ""], heard["receiver"].cat.categories
    asks = np.array([[bool(wanted[name] & {kind, None}) for kind in kinds] for name in names])
    message = heard["message"].to_numpy()
    is_asked_for = asks[heard["receiver"].cat.codes.to_numpy(), sent["kind"].cat.codes.to_numpy()[message]]
    return np.asarray(np.where(sent["to"].isna().to_numpy()[message], is_asked_for, ~heard["passive"]))


def _frames(world: World, deadlines: Sequence[Deadlines], truth: Truth, wanted: Wanted) -> dict[str, pd.DataFrame]:
    """By node, the true times from which and until which it had to listen for each frame that was for it."""
    heard = truth.receptions
    # A script that only logs has asked for nothing, and then every frame counts.
    asks_nothing = heard["receiver"].isin([name for name, kinds in wanted.items() if not kinds]) & ~heard["passive"]
    heard = heard[
        (is_meant(truth, wanted) | asks_nothing) & ~heard["fate"].isin(("out-of-range", "other-channel", "partitioned"))
    ]
    arrival, airtime = heard["sent"] + heard["delay"], truth.transmissions["airtime"].to_numpy()[heard["message"]]
    acquisition = np.full(truth.transmission_count, world.channel.shape().acquisition, float)
    for own in deadlines:
        acquisition[list(own.acquisitions)] = [span / FEMTO for span in own.acquisitions.values()]
    table = pd.DataFrame({"start": arrival - acquisition[heard["message"]], "end": arrival + airtime})
    table["fits"] = heard["fate"] != "receiver-off"
    return dict(iter(table.groupby(heard["receiver"], observed=True)))


def _window_margins(own: Deadlines, frames: pd.DataFrame | None) -> tuple[float, float]:
    """Each frame is held against the window nearest to it.

    One that was missed counts if it touches that window, or is the nearest to a window that got no frame.
    """
    if frames is None or not own.switches:
        return np.nan, np.nan
    edges = np.array([-np.inf, *(time / FEMTO for time in own.switches), *[np.inf] * (1 - len(own.switches) % 2)])
    opens, closes, is_prompted = edges[::2], edges[1::2], np.array([*own.prompted[::2], False])
    # A receiver that is turned off at the very start had no first window.
    windows = np.flatnonzero(closes > np.maximum(opens, 0.0))
    if not len(windows):
        return np.nan, np.nan
    start, end, fits = (frames[name].to_numpy() for name in ("start", "end", "fits"))
    window = windows[np.searchsorted((closes[windows[:-1]] + opens[windows[1:]]) / 2, (start + end) / 2)]
    opening, closing = start - opens[window], closes[window] - end
    gap = np.maximum(opens[window] - end, start - closes[window])
    is_nearest = gap == pd.Series(gap).groupby(window).transform("min").to_numpy()
    counts = fits | (gap < 0) | (is_nearest & ~np.isin(window, window[fits]))
    # A window that its frame closes has no deadline to meet.
    is_timed = ~(fits & (is_prompted[window] | (np.abs(closing) <= 4 * np.spacing(end))))
    return _least(opening[counts]), _least(closing[counts & is_timed])


def _least(values: Array) -> float:
    return float(values.min()) if np.isfinite(values).any() else np.nan
