"""Links that do not fit the positions: when that is routine, and what to say when it is not."""

from collections import Counter
from collections.abc import Mapping, Sequence

from estimators.model.assumptions import Assumptions
from sim.utilities.arrays import Array
from sim.utilities.errors import listing

# However large the site, no echo is so many metres longer: 20 µs, where the profile of COST 207 for hilly terrain ends.
LONGEST_ECHO = 6000.0
BEYOND_THE_SITE = "no path through the site is that far off, so check the stamps, their unit and the clocks"


def is_routine(
    pairs: Sequence[tuple[str, str]], biases: Array, is_off: Array, assumed: Assumptions, coped: bool = False
) -> bool:
    """Whether the links that are off are no more than the obstructions that a robust model expects.

    Then they all read long, and no node has them in half of its links, as it would if it were misplaced. A fit
    that `coped` without them excuses one for any node.
    """
    if not is_off.any():
        return True
    links = Counter(name for pair in pairs for name in pair)
    off = Counter(name for pair, bad in zip(pairs, is_off, strict=True) if bad for name in pair)
    in_place = all(2 * off[name] < links[name] or (coped and off[name] == 1) for name in off)
    return (
        bool(assumed.robust and (biases[is_off] > 0).all() and is_possible(biases[is_off].max(), assumed)) and in_place
    )


def seen(strained: Mapping[tuple[str, str], float]) -> str:
    worst = sorted(strained.items(), key=lambda entry: -abs(entry[1]))
    named = (f"{a}-{b if a != b else 'the node mounted on it'} ({bias:+.2f} m)" for (a, b), bias in worst)
    return f"links are off by more than it allows: {listing(named, 4)}"


def is_possible(bias: float, assumed: Assumptions) -> bool:
    """Whether NLOS or a misplaced anchor could lengthen a link by so much. One anchor shows no site's size."""
    return abs(bias) < min(assumed.longest_detour or LONGEST_ECHO, LONGEST_ECHO)


def mend(strained: Mapping[tuple[str, str], float], assumed: Assumptions) -> str:
    if not all(is_possible(bias, assumed) for bias in strained.values()):
        return BEYOND_THE_SITE
    mounts = ", and that mounted nodes are right at their hosts" * bool(assumed.mounts)
    return (
        f"check the anchors' coordinates and the speed{mounts}; if links have no line of sight (NLOS), "
        f"{'raise' if assumed.link_sigma else 'set'} link_sigma under [model]"
    )
