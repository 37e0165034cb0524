"""Logs in which a name is not one unbroken clock: stamps that jump, joined recordings, and two devices with one name.

All are found from each link's gaps alone, since they would defeat any fit.
"""

import numpy as np
import pandas as pd

from estimators.checks.screening import is_wild, link_gaps
from estimators.model.assumptions import Assumptions
from sim.log.links import Links
from sim.utilities.arrays import Array

# No clock's rate changes by this much in a silence, and no noise by this many times its median.
_MOST_RATE_CHANGE, _MOST_NOISE = 1e-4, 50
# Where recordings join, this share of the links that span the place must jump. So must a shared name's links switch.
_MOST_LINKS = 0.7
# Two devices' gaps lie this many times their own spread apart.
_APART = 10.0
# Each of the two has at least this share of a link's messages, and they take turns at least so often.
_LEAST_SHARE, _FEWEST_TURNS = 0.1, 4
# A log with so many jumps on a link can still be split by hand.
_FEW_JUMPS = 2


def what_to_do(links: Links, assumed: Assumptions) -> str:
    """About a clock that steps or restarts."""
    can_track = assumed.anchors and any(map(assumed.is_sought, links.names))
    return "split the log there" + ", or use tickloc track" * bool(can_track)


def broken_clocks(links: Links, assumed: Assumptions) -> str | None:
    """A cause, in words, that holds however well some part of the log can be made to fit."""
    if cause := shared_name(links):
        return cause
    jumps = _changes(links, assumed).groupby("link")["lasts"].sum()
    if jumps.sum() < 2:
        return None
    if (recording := recordings(links, assumed)).any():
        return f"{joined(links, recording)}; {what_to_do(links, assumed)}"
    # Splitting the log is no cure for a clock that is stepped again and again, which `steps` names.
    return jump(links, assumed) if jumps.max() <= _FEW_JUMPS else None


def has_lasting_jump(links: Links, assumed: Assumptions) -> bool:
    return bool(_changes(links, assumed)["lasts"].sum() > 1)


def joined(links: Links, recording: Array) -> str:
    first = links.ids[links.message[np.argmax(recording == 1)]]
    return f"the clocks all jump at message {first}, so most likely the log joins {recording.max() + 1} recordings"


def jump(links: Links, assumed: Assumptions) -> str | None:
    """Which node's stamps jump, and where first, in words."""
    gaps = link_gaps(links)
    link = gaps.pop("link")
    change = gaps.groupby(link).diff()
    rows = gaps.index[is_wild(change, link)]
    if not len(rows):
        return None
    ends = np.concatenate((links.sender[rows], links.receiver[rows]))
    counts = np.bincount(ends[np.isin(ends, (links.sender[rows[0]], links.receiver[rows[0]]))])
    which = " or ".join(links.names[node] for node in np.flatnonzero(counts == counts.max()))
    return (
        f"the stamps of {which} jump by {abs(change['gap'][rows[0]]):.3g} s near message "
        f"{links.ids[links.message[rows[0]]]}; for corrupt stamps set robust = true under [model], for a counter "
        f"that wraps set counter_bits under [stamps], and for a clock that restarts {what_to_do(links, assumed)}; "
        "if it does so between exchanges, list it as restarts under [clocks]"
    )


def recordings(links: Links, assumed: Assumptions) -> Array:
    """The number of the recording that each link is in. A new one begins where no single clock explains a jump."""
    place, changes = _order(links), _changes(links, assumed)
    jumps, spans = changes[changes["lasts"]], changes.groupby("link").agg({"before": "min", "after": "max"})
    starts: list[float] = []
    for moment in np.unique(jumps["after"]).tolist():
        across = jumps[(jumps["before"] < moment) & (jumps["after"] >= moment)]
        watching = ((spans["before"] < moment) & (spans["after"] >= moment)).sum()
        is_new = not starts or across["before"].min() >= starts[-1]
        if is_new and len(across) >= max(2, _MOST_LINKS * watching) and not _is_one_clock(across, links):
            # Links that only the later recording has may come first, so it begins after the longest silence.
            between = np.unique(place[(place >= across["before"].max()) & (place <= moment)])
            starts.append(between[1:][::-1][np.diff(between)[::-1].argmax()])
    return np.searchsorted(starts, place, side="right")


def _order(links: Links) -> Array:
    """Numbers that put the links in order without their stamps."""
    return links.message.astype(float) if links.host_time is None else links.host_time


def _changes(links: Links, assumed: Assumptions) -> pd.DataFrame:
    """Each gap's change since the last on its link, less the drift. A change `lasts` if it alone is beyond `limit`."""
    gaps, slack = link_gaps(links), assumed.longest_detour / assumed.speed
    gaps = gaps.assign(after=_order(links)[gaps.index]).sort_values("after", kind="stable")
    link, earlier = gaps["link"], gaps.groupby("link").shift()
    span, change = gaps["time"] - earlier["time"], gaps["gap"] - earlier["gap"]
    size = change - (change / span).groupby(link).transform("median") * span
    limit = _MOST_RATE_CHANGE * span.abs() + _MOST_NOISE * size.abs().groupby(link).transform("median") + slack
    # A corrupt stamp is a jump there and another straight back.
    is_calm = (size.abs() <= limit).groupby(link)
    lasts = (size.abs() > limit) & is_calm.shift(1, fill_value=False) & is_calm.shift(-1, fill_value=False)
    return gaps.assign(before=earlier["after"], size=size, limit=limit, lasts=lasts)


def _is_one_clock(jumps: pd.DataFrame, links: Links) -> bool:
    sender, receiver = links.sender[jumps.index], links.receiver[jumps.index]
    for node in (sender[0], receiver[0]):
        step = jumps["size"] * ((receiver == node).astype(int) - (sender == node))
        if step.all() and ((step - step.median()).abs() <= jumps["limit"]).all():
            return True
    return False


def shared_name(links: Links) -> str | None:
    """In words, the node whose links all switch between two clocks, if there is one. A single pair has two such."""
    gaps = link_gaps(links).groupby("link")["gap"]
    switches = {link: _switches(series.to_numpy()) for link, series in gaps if len(series) > 2 * _FEWEST_TURNS}
    if sum(switches.values()) < 2:
        return None
    ends, count = np.concatenate(np.divmod(list(switches), len(links.names))), len(links.names)
    switching = np.bincount(ends, np.tile(list(switches.values()), 2), count)
    suspects = (switching >= _MOST_LINKS * np.bincount(ends, minlength=count)) & (switching == switching.max())
    if switching.max() < 2 or not suspects.any():
        return None
    which = " or ".join(links.names[node] for node in np.flatnonzero(suspects))
    return (
        f"the stamps of {which} switch back and forth between two clocks, so most likely two devices share that "
        "name; give each its own"
    )


def _switches(gaps: Array) -> bool:
    ordered = np.sort(gaps)
    edge = int(np.diff(ordered).argmax()) + 1
    low, high = ordered[:edge], ordered[edge:]
    is_apart = high[0] - low[-1] > _APART * max(np.ptp(low), np.ptp(high)) > 0
    turns = np.count_nonzero(np.diff(gaps >= high[0]))
    return bool(is_apart and min(len(low), len(high)) >= _LEAST_SHARE * len(gaps) and turns >= _FEWEST_TURNS)
