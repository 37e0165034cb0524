"""A recorded log made ready for the tracker, and the reasons for the nodes that it did not find."""

from estimators.checks import breaks, diagnosis
from estimators.checks.lengths import check_lengths
from estimators.model.assumptions import Assumptions
from estimators.model.observations import UndeterminedError, observe
from estimators.tracking.course import Part
from estimators.tracking.frame import own_frame
from estimators.tracking.readings.notes import why_not_found
from sim.log.links import Links


def prepared(links: Links, assumed: Assumptions) -> tuple[Part, Assumptions]:
    """With no stamps the time is the host's, and with no anchors the nodes get a frame of their own."""
    if not len(links):
        assumed = assumed.without_clocks()
    elif cause := breaks.shared_name(links):
        raise UndeterminedError(cause)
    if links.readings is not None:
        check_lengths(links.readings, assumed)
    whole = Part(observe(links, assumed) if len(links) else None, links.readings)
    return whole, assumed if assumed.anchors else assumed.in_frame(own_frame(whole, assumed))


def why_unplaced(links: Links, whole: Part, assumed: Assumptions, placed: set[str]) -> dict[str, str]:
    reasons = {}
    for name in links.all_names:
        if name in placed or not assumed.is_sought(name):
            continue
        if whole.stamps and name in links.names:
            node = links.names.index(name)
            reasons[name] = diagnosis.why_untracked(links, node, whole.stamps.reached[node], assumed)
        elif whole.readings is not None:
            reasons[name] = why_not_found(whole.readings, name, assumed)
    return reasons
