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
# A cell doubles its runs while it is within so many standard errors of that limit, on either side of it.
_FEWEST_RUNS, _MOST_RUNS, _UNDECIDED = 20, 320, 2.5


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
    standard_error: float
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
    # A few runs that all went well say little about their spread, so one that went badly is counted in.
    standard_error = np.append(honest, 0.0).std() / len(runs) ** 0.5
    errors = _root_mean([run.square for run in runs]), _root_mean([run.least for run in runs])
    return Cell(honest.mean(), standard_error, inside.mean(), named.mean(), warned, *errors)


def _runs(name, setup, moving, seeds, bounded=False):
    return [(tracked if moving else estimated)(world_of(name, setup, seed, moving), bounded) for seed in seeds]


def _cells(name, runs):
    return {method: _cell([run[method] for run in runs], DEPARTURES[name].cause) for method in runs[0]}


def cells(name, setup, moving, seeds, bounded=False):
    """The cell of `estimate`, or those of the filter and the smoother."""
    return _cells(name, _runs(name, setup, moving, seeds, bounded))


def decided_cells(name, setup, moving):
    """With as many runs as it takes to tell on which side of the limit they lie."""
    runs = []
    while True:
        runs += _runs(name, setup, moving, range(len(runs), max(2 * len(runs), _FEWEST_RUNS)))
        found = _cells(name, runs)
        is_clear = all(abs(cell.honest - LEAST_HONEST) > _UNDECIDED * cell.standard_error for cell in found.values())
        if is_clear or len(runs) >= _MOST_RUNS:
            return found
