"""The grid: set-ups, the ways in which the truth departs from their sites, and the words that name each cause."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

from tests.departures.generator import LAYOUTS, LIGHT, TAG, World

ESTIMATE, FILTER, SMOOTHER = METHODS = ("estimate", "filter", "smoother")
TRACKERS = (FILTER, SMOOTHER)
# A layout, a protocol, and whether the site names a radio, and so allows for wander, delays, biases and outliers.
SETUPS = {
    "four, two-way, radio": ("four", "two-way", True),
    "six, two-way": ("six", "two-way", False),
    "four, all-to-all": ("four", "all-to-all", False),
    "six, beacons, radio": ("six", "beacons", True),
    "hall, blinks": ("hall", "blinks", False),
}
CLEAN = "clean"
# The acceleration (m/s²) of the departures that are manoeuvres.
HARD, MANOEUVRES = 15.0, ("tight turn", "sudden dash")


def clean(setup, seed, moving):
    """A world that is just as its site says."""
    layout, protocol, radio = SETUPS[setup]
    anchors, rng = LAYOUTS[layout], np.random.default_rng(seed)
    stamps = {"radio": "dw1000", "tick_rate": None, "counter_bits": None} if radio else {"rx_sigma": 0.045 / LIGHT}
    site = {"speed": LIGHT, "reference": "A", "anchors": dict(anchors), "stamps": stamps, "model": {}}
    world = World(rng, anchors, protocol, 8.0 if moving else 2.0, site)
    world.drift(0.5) if moving else world.rest()
    if radio:
        world.wander, names = (5e-19, 1.5e-19), [*anchors, TAG]
        delay = dict(zip(names, rng.normal(0, 0.3) + rng.normal(0, 0.03, len(names)), strict=True))
        bias = {frozenset((a, b)): rng.normal(0, 0.1) for a in names for b in names if a < b}
        both = lambda links: zip(links["sender"], links["receiver"], strict=True)  # noqa: E731
        world.excess.append(lambda links: [delay[a] + delay[b] + bias[frozenset((a, b))] for a, b in both(links)])
    return world


class Departure(NamedTuple):
    change: object
    cause: str | None
    methods: tuple


DEPARTURES = {CLEAN: Departure(lambda world: None, None, METHODS)}


def departure(cause=None, methods=METHODS):
    """`cause` is a pattern for the warning that names it. Without one, only the coverage can pass."""

    def listed(change):
        DEPARTURES[change.__name__.replace("_", " ")] = Departure(change, cause, methods)
        return change

    return listed


def _during(world, links, start, stop):
    return links["time"].between(start * world.duration, stop * world.duration)


@departure("outlier")
def outliers(world):
    rng = world.rng
    world.errors.append(lambda links: (rng.random(len(links)) < 0.1) * rng.uniform(0, 30, len(links)))


@departure("outlier|noise")
def heavy_tails(world):
    world.noise = 0.0
    world.errors.append(lambda links: 0.045 * world.rng.standard_t(3, len(links)))


@departure("noise")
def more_noise(world):
    world.noise *= 3


@departure()
def noisier_receiver(world):
    world.site["stamps"].pop("rx_sigma", None)
    name = "C" if world.protocol == "blinks" else TAG
    world.errors.append(lambda links: (links["receiver"] == name) * world.rng.normal(0, 0.22, len(links)))


@departure(methods=(ESTIMATE,))
def few_messages(world):
    world.site["stamps"].pop("rx_sigma", None)
    world.duration = world.period * (1 if world.protocol == "two-way" else 2)


@departure("link (B-T|T-B) is obstructed|anchor B is")
def obstructed_link(world):
    world.excess.append(lambda links: 1.0 * (links["anchor"] == "B"))


@departure("link (B-T|T-B) is obstructed|anchor B is")
def passing_obstruction(world):
    world.excess.append(lambda links: 1.0 * (links["anchor"] == "B") * _during(world, links, 0.4, 0.7))


@departure("obstructed|link_sigma", TRACKERS)
def multipath(world):
    """Each link's bias has a deviation of 0.2 m, and fades in a second."""
    grid = world.grid()
    kept = np.exp(grid[0] - grid[1])
    for name in world.anchors:
        noise = world.rng.normal(0, 0.2, len(grid))
        bias = CubicSpline(grid, lfilter([(1 - kept**2) ** 0.5], [1, -kept], noise, zi=noise[-1:])[0])
        world.excess.append(lambda links, name=name, bias=bias: bias(links["time"]) * (links["anchor"] == name))


@departure("anchor C is|anchors [A-H, ]*C.* is not at")
def misplaced_anchor(world):
    world.site["anchors"]["C"] = tuple(np.add(world.anchors["C"], (0.8, 0.6, 0)[: len(world.anchors["C"])]))


@departure("C and D .*swapped|D and C .*swapped")
def swapped_anchors(world):
    world.site["anchors"] |= {"C": world.anchors["D"], "D": world.anchors["C"]}


@departure("speed")
def wrong_speed(world):
    world.site["speed"] *= 1.05


@departure("metres")
def anchors_in_feet(world):
    world.site["anchors"] = {name: tuple(np.divide(place, 0.3048)) for name, place in world.anchors.items()}


@departure("unit")
def stamps_in_milliseconds(world):
    world.restamp = lambda stamps: stamps * 1000


@departure("delay")
def antenna_delays(world):
    world.excess.append(lambda links: np.full(len(links), 0.8))


@departure("wander")
def wandering_clocks(world):
    world.wander = (5e-19, 1.5e-18)


@departure()
def fast_wander(world):
    world.wander = (5e-19, 1e-15)
    world.site["model"]["wander"] = "fit"


@departure("(clock|stamps) of C .*(jump|step)|node C: its clock .*jump")
def clock_step(world):
    world.steps.append(("C", 0.55 * world.duration, 5e-8))


@departure("rounded")
def coarse_stamps(world):
    world.restamp = lambda stamps: stamps.round(8)


@departure("limits")
def outside_its_limits(world):
    world.site["unknown"] = {"x": (0, 4)}


@departure("move", (ESTIMATE,))
def moving_node(world):
    world.level(lambda time: (9 + 0.7 * time, 7 + 0.3 * time))


@departure(methods=TRACKERS)
def tight_turn(world):
    rate = (HARD / 4) ** 0.5
    world.level(lambda time: (10 + 4 * np.cos(rate * time), 7.5 + 4 * np.sin(rate * time)))


@departure(methods=TRACKERS)
def sudden_dash(world):
    """From rest, half a second of hard acceleration and as much of braking; later the same again, aside."""

    def dash(time):
        return HARD / 2 * (time.clip(0) ** 2 - 2 * (time - 0.5).clip(0) ** 2 + (time - 1).clip(0) ** 2)

    world.level(lambda time: (7 + dash(time - 2.5), 5 + dash(time - 5.5)))


@departure(methods=TRACKERS)
def turn_while_unheard(world):
    world.level(lambda time: (6 + 2 * (4 - np.abs(time - 4)), 7 + 0.1 * time))
    world.heard.append(lambda links: links["anchor"].isna() | ~_during(world, links, 0.35, 0.65))


@departure()
def anchors_come_and_go(world):
    for name, start in (("A", -0.1), ("B", 0.3), ("C", 0.65)):
        own = lambda links, name=name: (links["sender"] == name) | (links["receiver"] == name)  # noqa: E731
        world.heard.append(
            lambda links, own=own, start=start: ~(own(links) & _during(world, links, start, start + 0.3))
        )


@departure()
def heavy_loss(world):
    world.heard.append(lambda links: world.rng.random(len(links)) > 0.4)


@departure(methods=TRACKERS)
def a_round_a_minute(world):
    """Sound in water, where the tag covers metres between rounds."""
    world.speed = world.site["speed"] = 1500.0
    world.site["stamps"], world.wander, world.excess = {"rx_sigma": 0.045 / 1500}, (0.0, 0.0), []
    world.period, world.duration = 60.0, 1800.0
    world.level(lambda time: (10 + 6 * np.cos(time / 150), 7.5 + 4 * np.sin(time / 110)))


@departure(methods=TRACKERS)
def hundreds_a_second(world):
    world.period, world.duration = 0.005, 1.0
    world.drift(0.5)
