"""The best two-way schedule by trying all of them, for three anchors and nine slots."""

from itertools import product

import numpy as np

from estimators import optimise_schedule
from sim import Schedule
from sim.log import Site
from tests.peers.paper import linear_system

SLOTS, ANCHORS = 9, 3
# Forward and reverse with each anchor; the sensor's number comes after the anchors'.
ACTIONS = [pair for anchor in range(ANCHORS) for pair in ((anchor, ANCHORS), (ANCHORS, anchor))]


def best_bound(anchors, sensor):
    """The least root position bound, for unit noise and speed, of the schedules that use each action."""
    times = np.linspace(-1, 1, SLOTS)
    rows = linear_system([(*action, time, time) for time in times for action in ACTIONS], anchors, 1.0)[0]
    along = (sensor - anchors) / np.linalg.norm(sensor - anchors, axis=1)[:, None]
    rows = np.hstack((rows[:, : 2 * ANCHORS], rows[:, 2 * ANCHORS :] @ along)).reshape(SLOTS, len(ACTIONS), -1)
    tails, best = np.array(list(product(range(len(ACTIONS)), repeat=SLOTS - 3))), np.inf
    for head in product(range(len(ACTIONS)), repeat=3):
        choices = np.hstack((np.broadcast_to(head, (len(tails), 3)), tails))
        design = rows[np.arange(SLOTS), choices[np.bitwise_or.reduce(1 << choices, axis=1) == 2 ** len(ACTIONS) - 1]]
        inverse = np.linalg.inv(design.mT @ design + 1e-10 * np.eye(design.shape[2]))
        best = min(best, (inverse[:, -1, -1] + inverse[:, -2, -2]).min())
    return best**0.5


def gaps(layouts):
    """For each random layout, how far above the best the optimiser ends: as it is, and with 20 restarts."""
    found = []
    for seed in range(layouts):
        *anchors, sensor = np.random.default_rng(seed).uniform(0, 100, (ANCHORS + 1, 2))
        site = Site(speed=1, reference=ANCHORS - 1, anchors=dict(enumerate(anchors)), stamps={"rx_sigma": 1})
        start = Schedule([(1e6 * slot, *ACTIONS[slot % len(ACTIONS)]) for slot in range(SLOTS)])
        runs = (optimise_schedule(start, site, {str(ANCHORS): sensor}, minimum=1, restarts=count) for count in (0, 20))
        found.append(np.array([run.after for run in runs]) / best_bound(np.array(anchors), sensor) - 1)
    return np.array(found)
