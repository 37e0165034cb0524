"""Who waits for what at the end of a run, and what lies unread, in words."""

from collections import Counter
from contextlib import suppress

from sim.engine.leftovers import Leftovers
from sim.recording.truth import Truth
from sim.utilities.errors import InputError

_MOST_LINES = 40


def unread(left: Leftovers, truth: Truth) -> Counter[tuple[str, str]]:
    """By node and kind: what is in its buffer, and what came for it that it never asked for."""
    counts = Counter(left.unread)
    # A streamed run has no record of the second.
    with suppress(InputError):
        heard = truth.receptions.query("fate == 'received' and not passive")
        kinds = truth.transmissions["kind"].astype(object).fillna("").to_numpy()[heard["message"]]
        for (name, kind), count in Counter(zip(heard["receiver"], kinds, strict=True)).items():
            if not left.wanted[name] & {kind, None}:
                counts[name, kind] = count
    return +counts


def explanation(left: Leftovers, truth: Truth, end: float) -> str:
    how = "went quiet" if left.quiet else f"was stopped at {end:.9g} s"
    lines = [f"{own.node} waits for {own.waits_for}, in {own.script} at {own.line}" for own in left.waiting]
    heading = f"The run {how}, " + ("with scripts that have not ended:" if lines else "and every script had ended.")
    waiting, lying = {own.node for own in left.waiting}, dict[str, list[str]]()
    for (name, kind), count in unread(left, truth).items():
        lying.setdefault(name, []).append(f"{count:,} of {kind!r}")
    names = sorted(lying, key=lambda name: name not in waiting)
    others = [f"{name} has not read {', '.join(lying[name])}" for name in names]
    return "\n".join([heading, *_first(list(dict.fromkeys(lines))), *_first(others)])


def _first(lines: list[str]) -> list[str]:
    more = [f"and {len(lines) - _MOST_LINES:,} more"] * (len(lines) > _MOST_LINES)
    return [f"  {line}" for line in (*lines[:_MOST_LINES], *more)]
