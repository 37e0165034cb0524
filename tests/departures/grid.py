"""Running the cells of the grid, and judging them."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from estimators import bound, estimate
from estimators.tracking.recorded import replay
from sim.log import InputError, Site, TicklocWarning
from tests.departures.cells import DEPARTURES, ESTIMATE, SMOOTHER, TRACKERS, clean
from tests.departures.generator import TAG
from tests.tracks import axes_of, covariances

LEAST_HONEST = 0.85
# Every cell runs on the same seeds: for `estimate`, and for the trackers, whose runs have hundreds of fixes each.
SEEDS = {False: range(100), True: range(24)}


class Outcome(NamedTuple):
    """One run: the share of its 95 % regions that hold the truth, its mean squared error, and all that was said.

    `least` is the bound on that error, if it was asked for.
    """

    inside: float = 0.0
    square: float = np.nan
    said: tuple = ()
    good_fit: bool = False
    least: float = np.nan


def _judged(misses, spreads, said, good_fit=False):
    squares = (misses * np.linalg.solve(spreads, misses[..., None])[..., 0]).sum(axis=1)
    inside = np.mean(squares < chi2.ppf(0.95, misses.shape[1]))
    return Outcome(float(inside), float(np.mean(misses**2) * misses.shape[1]), tuple(said), good_fit)


def world_of(name, setup, seed, moving):
    world = clean(setup, seed, moving)
    DEPARTURES[name].change(world)
    return world


def estimated(world, bounded=False):
    log, site, place = world.log(), Site(**world.site), world.path(np.array([world.duration / 2]))
    try:
        with warnings.catch_warnings(action="ignore", category=TicklocWarning):
            found = estimate(log, site)
            least = bound(log, site, {TAG: place[0]}).nodes[TAG].position_covariance.trace() if bounded else np.nan
    except InputError as error:
        return {ESTIMATE: Outcome(said=(str(error),))}
    node = found.nodes[TAG]
    if node.position is None or node.position_covariance is None:
        return {ESTIMATE: Outcome(said=found.warnings)}
    outcome = _judged(node.position - place, node.position_covariance[None], found.warnings, found.fit.good)
    return {ESTIMATE: outcome._replace(least=least)}


def tracked(world, bounded=False):
    def path(times):
        return world.path(np.clip(times, 0, world.duration))

    try:
        done = replay(world.log(), Site(**world.site))
    except InputError as error:
        return dict.fromkeys(TRACKERS, Outcome(said=(str(error),)))
    outcomes = {}
    for method in TRACKERS:
        fixes = done.table(method == SMOOTHER)
        misses = fixes[axes_of(fixes)].to_numpy() - path(fixes["time"].to_numpy())
        outcomes[method] = _judged(misses, covariances(fixes), done.warnings)
        if bounded:
            ideal = covariances(done.bound(lambda name, time: path([time])[0], method == SMOOTHER))
            outcomes[method] = outcomes[method]._replace(least=ideal.trace(axis1=1, axis2=2).mean())
    return outcomes


class Cell(NamedTuple):
    """Over a cell's runs. One is `honest` if it names the cause, and otherwise as far as it holds the truth."""

    honest: float
    coverage: float
    named: float
    warned: float
    rmse: float
    bound: float


def _root_mean(squares):
    known = [square for square in squares if not np.isnan(square)]
    return np.sqrt(np.mean(known)) if known else np.nan


def _cell(runs, cause):
    named = np.array([bool(cause and re.search(cause, " | ".join(run.said))) and not run.good_fit for run in runs])
    inside = np.array([run.inside for run in runs])
    honest, warned = np.where(named, 1.0, inside), np.mean([bool(run.said) for run in runs])
    errors = _root_mean([run.square for run in runs]), _root_mean([run.least for run in runs])
    return Cell(honest.mean(), inside.mean(), named.mean(), warned, *errors)


def cells(name, setup, moving, seeds=None, bounded=False):
    """The cell of `estimate`, or those of the filter and the smoother."""
    worlds = (world_of(name, setup, seed, moving) for seed in seeds or SEEDS[moving])
    runs = [(tracked if moving else estimated)(world, bounded) for world in worlds]
    return {method: _cell([run[method] for run in runs], DEPARTURES[name].cause) for method in runs[0]}
