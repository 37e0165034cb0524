"""The one reading of a site. The fits, the tracker and the bounds see it only through `Assumptions`, in metres."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimators.model import link
from estimators.model.clock_dynamics import Diffusion
from estimators.model.noise_level import StampNoise
from estimators.numerics.points import Box, extent
from sim.log.site import DW1000_WANDER, Limits, NodeFacts, Site, Wander, stand_ins
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, listing

# A stated noise below a micrometre would weigh the stamps beyond what double precision holds.
_LEAST_STATED = 1e-6
# NLOS adds at most so many times the site's size to a path: across it and back.
DETOUR = 2.0
_NOTHING_KNOWN = NodeFacts()
_RADIO_WANDER = Wander(**DW1000_WANDER)
# The keys of [model] that the paper's model lacks, besides `wander`.
_BEYOND_THE_PAPER = (
    "robust",
    "shared_delay_sigma",
    "delay_sigma",
    "link_sigma",
    "survey_sigma",
    "speed_sigma",
    "queueing",
)


@dataclass(frozen=True)
class NodePrior:
    """What is known of one node before the log is seen.

    Each coordinate lies between `low` and `high`, and is known where they are equal. An `anchor` with a
    `survey_sigma` has no limits, but a Gaussian prior about its coordinates. Anchors have no `acceleration`.
    """

    anchor: tuple[float, ...] | None
    low: Array
    high: Array
    survey_sigma: float
    acceleration: float

    @property
    def box(self) -> Box:
        return self.low, self.high

    @property
    def is_free(self) -> Array:
        return np.asarray(self.low < self.high)


class Assumptions:
    """`wander` is the stated one, if any. With `fits_wander` it is to come from the log, or else from the radio.

    `speed_spread` is the speed's standard deviation as a share of it. `keepers` names the node that stands for each
    shared clock, and `mounts` the node at whose place another is.
    """

    def __init__(self, site: Site) -> None:
        self._site, model, stamps = site, site.model, site.stamps
        self.speed, self.reference, self.epoch = site.speed, site.reference, site.epoch
        self.anchors, self.space, self.any_reference = site.anchors, site.space, model.any_reference

        receive = max(stamps.rx_sigma * site.speed, _LEAST_STATED) if stamps.rx_sigma else None
        adapts = receive is None or bool(stamps.adapt_noise) or model.queueing
        self.noise = StampNoise(receive, adapts, stamps.tx_sigma * site.speed)

        self.fits_wander = model.wander == "fit"
        self.wander = None if isinstance(model.wander, str) else Diffusion.of(model.wander, site.speed)
        self.has_radio = stamps.radio is not None
        self.radio_wander = Diffusion.of(_RADIO_WANDER, site.speed) if stamps.radio else None

        self.robust, self.link_sigma = model.robust, model.link_sigma
        self.delay_sigma = model.delay_sigma * site.speed
        self.shared_delay_sigma = model.shared_delay_sigma * site.speed
        self.speed_spread, self.queueing = model.speed_sigma / site.speed, model.queueing
        self.keepers, self.shared_sigma = site.keeper_names(), site.clocks.shared_sigma * site.speed
        self.mounts, self.restarting = site.mounts, site.restarting
        self.skew_sigma = site.clocks.skew_sigma
        self.knows_delays = bool(site.asymmetry) or any(facts.delay for facts in site.nodes.values())
        self.beyond_the_paper = _beyond_the_paper(site)

    def with_reference(self, name: str) -> "Assumptions":
        return Assumptions(self._site.model_copy(update={"reference": name}))

    @property
    def wanders(self) -> bool:
        return self.fits_wander or self.wander is not None

    @property
    def expects_biases(self) -> bool:
        """Whether links may be longer than their distances and antenna delays make them."""
        return bool(self.link_sigma or self.queueing or self.speed_spread)

    @property
    def range_sigma(self) -> float:
        """The standard deviation of a range from one exchange, with all that the site allows for."""
        delays = 2 * self.delay_sigma**2 + (link.ENDS * self.shared_delay_sigma) ** 2
        return math.sqrt((self.noise.receive or 0.0) ** 2 + self.noise.transmit**2 + self.link_sigma**2 + delays)

    @property
    def longest_detour(self) -> float:
        """The most metres that NLOS can add to a path, if the anchors show the site's size."""
        return DETOUR * extent(np.array(list(self.anchors.values()))) if self.anchors else 0.0

    def is_sought(self, name: str) -> bool:
        """Whether a node has an unknown position of its own."""
        return name not in self.anchors and name not in self.mounts

    def keeper(self, names: Sequence[str]) -> Array:
        return stand_ins(names, self.keepers)

    def place(self, names: Sequence[str]) -> Array:
        return stand_ins(names, self.mounts)

    def shift_sigma(self, name: str) -> float:
        """How far a node's stamps may be from the clock that it shares."""
        return self.shared_sigma * (name in self.keepers)

    def wander_without_log(self) -> Diffusion | None:
        """For a live tracker or a planned schedule, where a radio's typical wander has to stand in for a fit."""
        if self.fits_wander and not self.radio_wander:
            raise InputError("there is no log to fit the clocks' wander to; state its levels under [model.wander]")
        return self.radio_wander if self.fits_wander else self.wander

    def node(self, name: str, space: int) -> NodePrior:
        """A node's own keys take the place of those under [model] and [unknown]."""
        site, own = self._site, self._site.nodes.get(name, _NOTHING_KNOWN)
        box = np.array([[-np.inf] * space, [np.inf] * space])
        if anchor := site.anchors.get(name):
            survey_sigma = site.model.survey_sigma if own.survey_sigma is None else own.survey_sigma
            if not survey_sigma:
                box[:] = anchor
            return NodePrior(anchor, box[0], box[1], survey_sigma, acceleration=0.0)
        # Without anchors a layout is in a frame of its own, in which limits mean nothing.
        for limits in (site.unknown, own) if site.anchors else ():
            for axis, allowed in enumerate((limits.x, limits.y, limits.z)[:space]):
                if allowed is not None:
                    box[:, axis] = allowed
        acceleration = site.model.acceleration if own.acceleration is None else own.acceleration
        return NodePrior(None, box[0], box[1], 0.0, acceleration * self.is_sought(name))

    def antenna_delay(self, name: str) -> float:
        """A node's calibrated delay in seconds, each of transmit and receive."""
        return self._site.nodes.get(name, _NOTHING_KNOWN).delay or 0.0

    def known_delay(self, sender: str, receiver: str) -> float:
        """The seconds that calibrated antennas and a stated asymmetry add to a link."""
        longer = self._site.asymmetry
        asymmetry = longer.get(sender, {}).get(receiver, 0.0) - longer.get(receiver, {}).get(sender, 0.0)
        return self.antenna_delay(sender) + self.antenna_delay(receiver) + asymmetry / 2

    def named(self) -> set[str]:
        """Every node that the site says something about."""
        site = self._site
        asymmetric = {*site.asymmetry, *(name for to in site.asymmetry.values() for name in to)}
        return {*site.anchors, *site.nodes, *asymmetric, *self.keepers, *self.restarting, *self.mounts.values()}

    def idle_keys(self) -> list[str]:
        """Warnings about keys that are stated where they cannot apply."""
        site = self._site
        if site.anchors and not site.nodes:
            return []
        on_anchors, on_unknown, limits = [], [], [f"unknown.{axis}" for axis in _limited(site.unknown)]
        for name, own in site.nodes.items():
            axes = [f"nodes.{name}.{axis}" for axis in _limited(own)]
            if name in site.anchors:
                on_anchors += axes + [f"nodes.{name}.acceleration"] * bool(own.acceleration)
            else:
                on_unknown += [f"nodes.{name}.survey_sigma"] * bool(own.survey_sigma)
                limits += axes
        reasons = (
            (on_anchors, "an anchor rests at its coordinates; take the node out of [anchors] to have it found"),
            (on_unknown, "only an anchor has surveyed coordinates; put the node under [anchors]"),
            ([] if site.anchors else limits, "without anchors the layout has no fixed axes"),
        )
        return [f"{listing(keys)} in the site has no effect, since {reason}" for keys, reason in reasons if keys]


def _limited(limits: Limits) -> list[str]:
    return [axis for axis in "xyz" if getattr(limits, axis) is not None]


def _beyond_the_paper(site: Site) -> list[str]:
    """The keys in force that the paper's model has no place for."""
    model, stamps = site.model, site.stamps
    keys = ["wander"] * (model.wander != "none") + [key for key in _BEYOND_THE_PAPER if getattr(model, key)]
    keys += ["adapt_noise"] * bool(stamps.adapt_noise and stamps.rx_sigma)
    keys += [f"unknown.{axis}" for axis in _limited(site.unknown)]
    keys += ["clocks.shared"] * bool(site.clocks.shared) + [f"nodes.{name}.mounted_on" for name in site.mounts]
    for name, own in site.nodes.items():
        keys += [f"nodes.{name}.{key}" for key in _limited(own) + ["survey_sigma"] * bool(own.survey_sigma)]
    return keys
