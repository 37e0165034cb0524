"""Naming the links and stamps that a robust fit set aside."""

import numpy as np

from estimators.layout.placing import Placement
from estimators.model.losses import OUTLIER
from estimators.result import DistrustedLink, DistrustedStamp
from sim.log.links import Links
from sim.utilities.arrays import Array, run_starts

# The receivers of a message agree on its error if their residuals differ by less than this share of the middle one.
_AGREEMENT = 1.0


def is_distrusted(placement: Placement) -> Array:
    geometry, facts = placement.geometry, placement.geometry.facts
    return np.asarray(
        geometry.soft & facts.robust & (np.abs(geometry.biases(placement.layout)) > OUTLIER * facts.link_sigma)
    )


def distrusted_links(placement: Placement, names: tuple[str, ...]) -> tuple[DistrustedLink, ...]:
    """The worst first."""
    facts, biases = placement.geometry.facts, placement.geometry.biases(placement.layout)
    bad = np.flatnonzero(is_distrusted(placement))
    bad = bad[np.argsort(-np.abs(biases[bad]))]
    found = zip(facts.pairs[bad].tolist(), biases[bad].tolist(), strict=True)
    return tuple(DistrustedLink(names[a], names[b], bias) for (a, b), bias in found)


def distrusted_stamps(links: Links, errors: Array) -> tuple[DistrustedStamp, ...]:
    """From each link's error in seconds. Where all receivers of a message agree, its transmit stamp is at fault."""
    if not errors.any():
        return ()
    new = run_starts(links.message)
    starts, messages = np.flatnonzero(new), new.cumsum() - 1
    low, high = np.minimum.reduceat(errors, starts), np.maximum.reduceat(errors, starts)
    middle, heard_by_several = (low + high) / 2, np.diff(starts, append=len(new)) > 1
    by_sender = heard_by_several & (low * high > 0) & (high - low < _AGREEMENT * np.abs(middle))
    found = []
    for row in np.flatnonzero(errors).tolist():
        label, message = links.ids[links.message[row]], messages[row]
        label = label.item() if isinstance(label, np.generic) else label
        if not by_sender[message]:
            found.append(DistrustedStamp(label, links.names[links.receiver[row]], "rx", float(errors[row])))
        elif new[row]:
            found.append(DistrustedStamp(label, links.names[links.sender[row]], "tx", -float(middle[message])))
    return tuple(found)
