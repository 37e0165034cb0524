"""Running the cells of the grid, and judging them."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from estimators import estimate
from estimators.tracking.recorded import replay
from sim.log import InputError, Site, TicklocWarning
from tests.departures.cells import DEPARTURES, ESTIMATE, SMOOTHER, TRACKERS, clean
from tests.departures.generator import TAG
from tests.tracks import axes_of, covariances


class Outcome(NamedTuple):
    """One run: the share of its 95 % regions that hold the truth, its mean squared error, and all that was said."""

    inside: float = 0.0
    square: float = np.nan
    said: tuple = ()
    good_fit: bool = False


def _judged(misses, spreads, said, good_fit=False):
    squares = (misses * np.linalg.solve(spreads, misses[..., None])[..., 0]).sum(axis=1)
    inside = np.mean(squares < chi2.ppf(0.95, misses.shape[1]))
    return Outcome(float(inside), float(np.mean(misses**2) * misses.shape[1]), tuple(said), good_fit)


def world_of(name, setup, seed, moving):
    world = clean(setup, seed, moving)
    DEPARTURES[name].change(world)
    return world


def estimated(world):
    try:
        with warnings.catch_warnings(action="ignore", category=TicklocWarning):
            found = estimate(world.log(), Site(**world.site))
    except InputError as error:
        return {ESTIMATE: Outcome(said=(str(error),))}
    node = found.nodes[TAG]
    if node.position is None or node.position_covariance is None:
        return {ESTIMATE: Outcome(said=found.warnings)}
    miss = node.position - world.path(np.array([world.duration / 2]))
    return {ESTIMATE: _judged(miss, node.position_covariance[None], found.warnings, found.fit.good)}


def tracked(world):
    try:
        done = replay(world.log(), Site(**world.site))
    except InputError as error:
        return dict.fromkeys(TRACKERS, Outcome(said=(str(error),)))
    outcomes = {}
    for method in TRACKERS:
        fixes = done.table(method == SMOOTHER)
        misses = fixes[axes_of(fixes)].to_numpy() - world.path(fixes["time"].to_numpy().clip(0, world.duration))
        outcomes[method] = _judged(misses, covariances(fixes), done.warnings)
    return outcomes


class Cell(NamedTuple):
    """Over a cell's runs. One is `honest` if it names the cause, and otherwise as far as it holds the truth."""

    honest: float
    coverage: float
    named: float
    warned: float
    rmse: float
    outcomes: list


def cells(name, setup, moving, seeds):
    """The cell of `estimate`, or those of the filter and the smoother."""
    runs = [(tracked if moving else estimated)(world_of(name, setup, seed, moving)) for seed in seeds]
    cause, found = DEPARTURES[name].cause, {}
    for method in runs[0]:
        own = [run[method] for run in runs]
        named = np.array([bool(cause and re.search(cause, " | ".join(run.said))) and not run.good_fit for run in own])
        inside, squares = np.array([(run.inside, run.square) for run in own]).T
        rmse = np.sqrt(np.mean(squares[~np.isnan(squares)])) if not np.isnan(squares).all() else np.nan
        warned = np.mean([bool(run.said) for run in own])
        found[method] = Cell(np.where(named, 1.0, inside).mean(), inside.mean(), named.mean(), warned, rmse, own)
    return found
