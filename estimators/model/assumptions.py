"""The one reading of a site. The fits, the tracker and the bounds see it only through `Assumptions`, in metres."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimators.model import link
from estimators.model.clock_dynamics import Diffusion
from estimators.model.earth import Earth
from estimators.model.measurement import Measurement
from estimators.model.noise_level import StampNoise
from estimators.model.sensors import GUESSES, built_in
from estimators.numerics.points import Box, extent
from sim.log.readings import RATE_OFFSET
from sim.log.site import DW1000_WANDER, NO_REFERENCE, WGS84, Limits, NodeFacts, ReadingFacts, Site, Wander, stand_ins
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, listing

# A stated noise below a micrometre would weigh the stamps beyond what double precision holds.
_LEAST_STATED = 1e-6
# NLOS adds at most so many times the site's size to a path: across it and back.
DETOUR = 2.0
# The computer that logs readings. It is the peer of those that have none, and its clock times a log with no stamps.
HOST = NO_REFERENCE
# Doppler is left out of a carrier's reading where it is below this share of the noise.
_FAINT_DOPPLER = 0.3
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
    `survey_sigma` has no limits, but a Gaussian prior about its coordinates. Only an anchor with a path has an
    `acceleration`.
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


@dataclass(frozen=True)
class OwnFrame:
    """The axes of a site with no anchors, of this `extent` (m), which some of its nodes define.

    They do so by their `limits`, by axis. The `origin` starts at 0 on so many `pinned` axes.
    """

    space: int
    extent: float
    limits: dict[str, dict[int, tuple[float, float]]]
    origin: str
    pinned: int
    heads_along_x: bool


class Assumptions:
    """`wander` is the stated one, if any. With `fits_wander` it is to come from the log, or else from the radio.

    `speed_spread` is the speed's standard deviation as a share of it. `keepers` names the node that stands for each
    shared clock, and `mounts` the node at whose place another is. `anchors` and their `paths` are Cartesian in any
    frame.
    """

    def __init__(self, site: Site, measurements: Sequence[Measurement] = ()) -> None:
        self._site, model, stamps = site, site.model, site.stamps
        self._added, self.tuning, self.readings = _checked(measurements), site.tuning, site.readings
        self.speed, self.reference, self.epoch = site.speed, site.reference, site.epoch
        self.anchors, self.space, self.any_reference = site.anchors, site.space, model.any_reference
        self.paths = site.paths
        self.earth = Earth(site.anchors.values()) if site.frame == WGS84 else None
        if self.earth:
            self._onto_axes(self.earth)
        self.frame: OwnFrame | None = None
        self._at_rest, self._lowered = False, dict[str, float]()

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

    def _onto_axes(self, earth: Earth) -> None:
        self.anchors = {name: tuple(earth.cartesian(place).tolist()) for name, place in self.anchors.items()}
        self.paths = {name: path.changed(position=earth.cartesian(path.position)) for name, path in self.paths.items()}

    def _with(self, **attributes: object) -> "Assumptions":
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin

    def with_reference(self, name: str) -> "Assumptions":
        site = self._site.model_copy(update={"reference": name})
        return self._with(_site=site, reference=name, keepers=site.keeper_names())

    def without_clocks(self) -> "Assumptions":
        """For a log with no stamps."""
        return self._with(
            reference=HOST, keepers={}, restarting=[], speed_spread=0.0, shared_delay_sigma=0.0, has_radio=False
        )

    def at_rest(self) -> "Assumptions":
        """With no unknown node that moves."""
        return self._with(_at_rest=True)

    def in_frame(self, frame: OwnFrame) -> "Assumptions":
        return self._with(frame=frame, space=frame.space)

    def lowered(self, names: Sequence[str], points: Array) -> "Assumptions":
        """With limits on z in place of those on height, for nodes that are near these Cartesian points."""
        dips = np.nan_to_num(points - self.earth.raised(points))[:, 2] if self.earth else np.zeros(len(names))
        return self._with(_lowered=dict(zip(names, dips.tolist(), strict=True)))

    @cached_property
    def points(self) -> Array:
        """Wherever an anchor is or has been."""
        return np.array([*self.anchors.values(), *(point for path in self.paths.values() for point in path.position)])

    @property
    def extent(self) -> float:
        """The site's size (m)."""
        return self.frame.extent if self.frame else max(extent(self.points), 1.0)

    def measurements(self, size: float) -> list[Measurement]:
        """Every kind of reading in a site of this size, with the noise that the site states. A user's comes first."""
        facts, rate = self.readings, self.readings.get(RATE_OFFSET, ReadingFacts())
        scales = {kind: stated.scale_sigma for kind, stated in facts.items() if stated.scale_sigma}
        shows_doppler = self.tuning.start_speed / self.speed > _FAINT_DOPPLER * (rate.sigma or GUESSES[RATE_OFFSET])
        known = built_in(size, scales, self.earth, self.speed if shows_doppler else None)
        by_kind = {measurement.kind.strip().lower(): measurement for measurement in (*known, *self._added)}
        return [_as_stated(measurement, kind, facts.get(kind)) for kind, measurement in by_kind.items()]

    def range_bias(self, name: str) -> float:
        return self._site.nodes.get(name, _NOTHING_KNOWN).range_bias or 0.0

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
        return DETOUR * extent(self.points) if self.anchors else 0.0

    def is_sought(self, name: str) -> bool:
        """Whether a node has an unknown position of its own."""
        return name not in self.anchors and name not in self.mounts and name != HOST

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
            raise InputError("there is no log to fit the clocks' wander to; state it under [model.wander]")
        return self.radio_wander if self.fits_wander else self.wander

    def node(self, name: str, space: int) -> NodePrior:
        """A node's own keys take the place of those under [model] and [unknown]."""
        site, own = self._site, self._site.nodes.get(name, _NOTHING_KNOWN)
        box = np.array([[-np.inf] * space, [np.inf] * space])
        if anchor := self.anchors.get(name):
            survey_sigma = site.model.survey_sigma if own.survey_sigma is None else own.survey_sigma
            if not survey_sigma:
                box[:] = anchor
            return NodePrior(anchor, box[0], box[1], survey_sigma, site.model.acceleration * (name in self.paths))
        # Without anchors a layout is in a frame of its own, in which limits mean nothing.
        for limits in (site.unknown, own) if site.anchors else ():
            for axis, allowed in enumerate((limits.x, limits.y, limits.z)[:space]):
                if allowed is not None:
                    box[:, axis] = allowed
        box[:, -1] += self._lowered.get(name, 0.0)
        for axis, allowed in self.frame.limits.get(name, {}).items() if self.frame else ():
            box[:, axis] = allowed
        acceleration = site.model.acceleration if own.acceleration is None else own.acceleration
        return NodePrior(None, box[0], box[1], 0.0, acceleration * (self.is_sought(name) and not self._at_rest))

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


def _checked(measurements: Sequence[Measurement]) -> tuple[Measurement, ...]:
    given = (measurements,) if isinstance(measurements, Measurement) else tuple(measurements)
    if not all(isinstance(measurement, Measurement) for measurement in given):
        raise InputError("measurements must be a list of Measurement(...)")
    if len({measurement.kind.strip().lower() for measurement in given}) < len(given):
        raise InputError("two of the measurements are of the same kind; keep one")
    return given


def _as_stated(measurement: Measurement, kind: str, facts: ReadingFacts | None) -> Measurement:
    measurement = replace(measurement, kind=kind)
    if facts and facts.sigma:
        measurement = replace(measurement, sigma=facts.sigma, is_guess=False)
    if facts and facts.bias_sigma is not None:
        measurement = replace(measurement, bias_sigma=facts.bias_sigma)
    return measurement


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
