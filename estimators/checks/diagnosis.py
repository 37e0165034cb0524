"""Saying in words why a log does not determine a node, and what else a user should know."""

from collections.abc import Sequence

import numpy as np

from estimators.checks.breaks import broken_clocks, jump
from estimators.checks.fit import MISFIT, POOR_WIDENING
from estimators.checks.rounding import HARMLESS_STEP
from estimators.checks.screening import STEEPEST
from estimators.model.assumptions import Assumptions
from estimators.model.losses import OUTLIER
from estimators.numerics.points import NEARLY_FLAT, extent, flatness
from sim.log.links import Links
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, listing

# Points with less `flatness` than this are in line, or in a plane, but for the rounding of their coordinates.
_FLAT = 1e-6
# A wrong unit is off by a thousand or more. No node is this many site lengths away, and no antenna delay so long (s).
_WRONG_SCALE, _LONGEST_DELAY = 100.0, 1e-6
# An epoch this many logs' lengths away multiplies the offsets' errors by as much. No log counts as under 10 s.
_FAR_EPOCH, _SHORTEST_LOG = 1e3, 10.0

_NOT_RIGID = "its links do not tie it rigidly to the anchors, so it can move or fold; add links or anchors"


def flat_word(space: int) -> str:
    return "collinear" if space == 2 else "coplanar"


def point(position: Array) -> str:
    return f"({', '.join(f'{round(value, 3) + 0.0:.10g}' for value in position.tolist())})"


def neighbours(links: Links, node: int) -> Array:
    return np.union1d(links.receiver[links.sender == node], links.sender[links.receiver == node])


def _other_reference(neighbours: Sequence[str], assumed: Assumptions) -> str:
    could_help = not assumed.any_reference and any(name in assumed.anchors for name in neighbours)
    return "; for positions alone, set any_reference = true under [model]" * could_help


def why_undetermined(links: Links, node: int, reached: bool, assumed: Assumptions, space: int) -> str:
    """The likeliest reason that a node has no position."""
    sends, hears = links.sender == node, links.receiver == node
    others = neighbours(links, node)
    names = [links.names[other] for other in others]
    only_blinks = sends.any() and not hears.any() and np.isnan(links.sent_part[sends]).all()
    if only_blinks and len(np.unique(links.message[sends])) == sends.sum():
        return "it only sends, without a stamp, and none of its messages was heard twice"
    if not reached and (sends.any() or hears.any()):
        return f"it has no path to the reference {assumed.reference}, or too few messages along it" + _other_reference(
            names, assumed
        )
    if not len(others):
        return "nobody heard it and it heard nobody, so it has no path to the reference"
    if len(others) < space:
        return f"it has links only with {listing(names)}, and a {space}-D position needs at least {space + 1}"
    if not (sends.any() and hears.any()) and _are_in_step(links, others, assumed):
        if len(others) == space:
            return _too_few_one_way(names, space)
        return (
            "its differences of arrival leave it free in some direction: it may be far outside its anchors, or in "
            "line with them, or heard by too few at a time"
        )
    if not (sends.any() and hears.any()):
        return (
            f"its messages go in one direction only (it never {'receives' if sends.any() else 'sends'}), so times of "
            f"flight cannot be told from clock offsets; add replies, or {space + 2} anchors that hear each other"
        )
    one_way = np.setxor1d(links.receiver[sends], links.sender[hears])
    if len(others) - len(one_way) < space:
        which = listing(links.names[other] for other in one_way)
        return f"its messages with {which} go in one direction only; each link needs both"
    counts = np.bincount(np.r_[links.receiver[sends], links.sender[hears]])[others]
    if (counts >= 3).sum() < space + 1 and (counts < 3).any():
        which = listing(name for name, count in zip(names, counts, strict=True) if count < 3)
        return f"it has too few messages with {which}; each link needs at least 3, in both directions"
    anchors = np.array([assumed.anchors[name] for name in names if name in assumed.anchors])
    if len(anchors) == len(others) and flatness(anchors) < _FLAT:
        return f"its anchors {listing(names)} are {flat_word(space)}"
    return _NOT_RIGID


def _too_few_one_way(names: list[str], space: int) -> str:
    return f"it has one-way links only with {listing(names)}, and a {space}-D position needs at least {space + 1}"


def _are_in_step(links: Links, nodes: Array, assumed: Assumptions) -> bool:
    return len(set(assumed.keeper(links.names)[nodes].tolist())) == 1


def why_untracked(links: Links, node: int, reached: bool, assumed: Assumptions) -> str:
    """As `why_undetermined`, but a node that moves may also have links enough, and never at one time."""
    space, reason = assumed.space or 2, why_undetermined(links, node, reached, assumed, assumed.space or 2)
    anchors = np.array([name in assumed.anchors for name in links.names])[assumed.place(links.names)]
    in_step = (anchors[links.sender] & anchors[links.receiver]).any()
    heard_by_enough = anchors[neighbours(links, node)].sum() > space
    if reached and in_step and not heard_by_enough and "one direction" in reason:
        return _too_few_one_way([links.names[other] for other in neighbours(links, node)], space)
    if reached and heard_by_enough and (reason == _NOT_RIGID or (in_step and "one direction" in reason)):
        return (
            "its links never fixed it well enough at one time; it may be too far from the anchors, or move too far "
            "between messages: state its height or bounds, or a lower acceleration"
        )
    return reason


def wrong_scale(distances: Array, assumed: Assumptions) -> str | None:
    """A reason, if the ranges dwarf the site."""
    known = np.abs(distances[np.isfinite(distances)])
    anchors = np.array(list(assumed.anchors.values()))
    if (
        len(known)
        and len(anchors) > 1
        and np.median(known) > _WRONG_SCALE * extent(anchors) + _LONGEST_DELAY * assumed.speed
    ):
        return f"the ranges come out near {np.median(known):.3g} m; check the stamps' unit, tick_rate and the speed"
    return None


def why_ambiguous(links: Links, node: int, positions: Array, others: list[Array]) -> str:
    near = positions[neighbours(links, node)]
    near = near[~np.isnan(near[:, 0])]
    space = positions.shape[1]
    cause = "the ranges cannot tell them apart"
    if len(near) <= space:
        cause = f"it has links with only {len(near)} placed nodes"
    elif flatness(near) < NEARLY_FLAT:
        cause = f"its anchors are {'' if flatness(near) < _FLAT else 'nearly '}{flat_word(space)}"
    places = " and ".join(point(place) for place in (positions[node], *others))
    return f"{places} fit about equally well, as {cause}; state a height or bounds for it in the site to pick one"


def input_notes(links: Links, assumed: Assumptions) -> tuple[str, ...]:
    """Warnings about a log and its site that hold whatever is done with them."""
    # A site that allows for a reference out of reach allows for other anchors that are.
    excused = set(assumed.anchors if assumed.any_reference else ())
    return (*links.notes, *_absent_names(links, assumed.named(), excused), *assumed.idle_keys())


def only(cause: str, links: Links, assumed: Assumptions) -> tuple[str, ...]:
    """The warnings for a log with broken clocks. Any other cause that a fit finds follows from that one."""
    return (f"{MISFIT}: {cause}", *input_notes(links, assumed))


def with_notes(reason: str, links: Links) -> str:
    """Where clocks were cut into counter epochs, that may be why a log determines nothing."""
    return "; note that ".join([reason, *links.notes]) if links.counter_epochs else reason


def why_nothing(reason: str, links: Links, assumed: Assumptions) -> str:
    """For a fit that takes clocks to be unbroken, stamps that jump are a likelier cause than the `reason` it found."""
    return broken_clocks(links, assumed) or jump(links, assumed) or with_notes(reason, links)


def _absent_names(links: Links, named: set[str], excused: set[str]) -> list[str]:
    """Warnings about names in the site that the log lacks. A near miss is an error, as it loses an anchor."""
    absent = sorted(named.difference(names := links.all_names))
    if not absent:
        return []
    loose = {name.strip().casefold(): name for name in names if name not in named}
    for name in absent:
        if twin := loose.get(name.strip().casefold()):
            raise InputError(f"the site names {name!r} but the log has {twin!r}; spell them alike")
    absent = [name for name in absent if name not in excused]
    return [f"the site names {listing(absent)}, which the log does not have"] * bool(absent)


def more_noise(variances: Array, receivers: Array, names: Sequence[str], assumed: Assumptions) -> list[str]:
    """A warning if links with these `variances` (m²) are noisier than a site says that does not leave it to the log."""
    noisy = variances > (POOR_WIDENING * (assumed.noise.receive or 0.0)) ** 2
    if assumed.noise.adapts or not noisy.any():
        return []
    where = "" if noisy.mean() > 0.5 else f" at {listing(names[node] for node in np.unique(receivers[noisy]))}"
    return [
        f"the model does not fit: the stamps' noise{where} is {np.median(variances[noisy]) ** 0.5 / assumed.speed:.3g} "
        "s, and the result allows for that; raise rx_sigma, or set adapt_noise = true under [stamps]"
    ]


def impossible_values(names: Sequence[str], skews: Array, pairs: Array, ranges: Array, sigmas: Array) -> list[str]:
    """Warnings about results that no real clock or link could give."""
    notes = []
    if (odd := np.abs(skews - 1) > STEEPEST).any():
        which = listing(f"{names[node]} ({skews[node] - 1:+.1%})" for node in np.flatnonzero(odd).tolist())
        notes.append(f"impossible skews: {which}; check that all nodes' stamps have the same unit")
    if (negative := ranges < -OUTLIER * sigmas - HARMLESS_STEP).any():
        found = zip(pairs[negative].tolist(), ranges[negative].tolist(), strict=True)
        which = listing(f"{names[a]}-{names[b]} ({metres:.3g} m)" for (a, b), metres in found)
        notes.append(
            f"impossible ranges: {which}; a negative range comes of wrong antenna delays, of stamps in the wrong "
            "columns, or of false detections, which tickloc ranges shows one exchange at a time"
        )
    return notes


def far_epoch(links: Links, assumed: Assumptions, since_epoch: Array, span: Array) -> list[str]:
    """`since_epoch` and `span` are those of the log's `TimeBase`."""
    reference = links.names.index(assumed.reference)
    if abs(start := since_epoch.item(reference)) <= _FAR_EPOCH * max(span.item(reference), _SHORTEST_LOG):
        return []
    return [
        f"offsets are stated at reference time {assumed.epoch:g} s, far from the log, so they are uncertain; "
        f"set epoch = {round(start + assumed.epoch)} in the site"
    ]
