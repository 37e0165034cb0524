"""Tracking through a recorded log: the filter, the smoother, and the posterior bound."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from estimators.model.assumptions import Assumptions
from estimators.model.measurement import Measurement
from estimators.tracking.fixes import Paths
from sim.log.links import Log, to_links
from sim.log.readings import with_printed_anchors
from sim.log.site import Site, as_site
from sim.utilities.errors import warn
from sim.utilities.files import PathLike, naming

if TYPE_CHECKING:
    from estimators.tracking.replay import Replay

# Hosts log a message some tens of milliseconds after the radio stamped it.
DEFAULT_LAG = 0.25


def track(
    log: Log,
    site: Site | PathLike,
    *,
    smooth: bool = False,
    lag: float = DEFAULT_LAG,
    measurements: Sequence[Measurement] = (),
) -> pd.DataFrame:
    """Follow moving nodes through a recorded log, with an extended Kalman filter or its smoother.

    Args:
        log: A DataFrame, or a file in any format that `read_log` takes.
        site: A `Site`, or its TOML file.
        smooth: Each row uses the whole log, and the rows begin with the node's first message.
        lag: The seconds by which `host_time` may put a message out of order.
        measurements: `Measurement`s, for kinds of reading that are not built in.

    Returns:
        A row for each update of each node, from when it is first placed: `node, time, host_time`, the position (m) and
            velocity (m/s), the clock's `offset` (s) and `skew`, a standard deviation for each, and the position's
            covariances.
    """
    done = replay(log, site, lag, smooth, measurements)
    warn(done.warnings)
    return done.table(smooth)


def track_residuals(
    log: Log,
    site: Site | PathLike,
    *,
    smooth: bool = False,
    lag: float = DEFAULT_LAG,
    measurements: Sequence[Measurement] = (),
) -> pd.DataFrame:
    """How far each reception lies from the track, in the form of `Estimate.residuals`.

    Args:
        log: A DataFrame, or a file in any format that `read_log` takes.
        site: A `Site`, or its TOML file.
        smooth: From the smoothed track.
        lag: The seconds by which `host_time` may put a message out of order.
        measurements: `Measurement`s, for kinds of reading that are not built in.
    """
    return replay(log, site, lag, smooth, measurements).residuals(smooth)


def track_bound(
    log: Log, site: Site | PathLike, paths: Paths, *, smooth: bool = False, measurements: Sequence[Measurement] = ()
) -> pd.DataFrame:
    """The posterior Cramér-Rao bound: the filter's recursion, linearised along the true paths.

    Where many tags are tracked in groups, a tag's bound is that of its group's links.

    Args:
        log: A DataFrame, or a file in any format that `read_log` takes.
        site: A `Site`, or its TOML file.
        paths: `paths(node, reference_time)` gives a true position (m).
        smooth: The smoother's bound.
        measurements: `Measurement`s, for kinds of reading that are not built in.

    Returns:
        A table in the form of `track`, whose standard deviations are the bounds.
    """
    return replay(log, site, measurements=measurements).bound(paths, smooth)


def replay(
    log: Log,
    site: Site | PathLike,
    lag: float = DEFAULT_LAG,
    smooth: bool | None = None,
    measurements: Sequence[Measurement] = (),
) -> "Replay":
    # Only those who track should wait for the compiler to load.
    from estimators.tracking.replay import Replay

    site = as_site(site)
    with naming(log):
        links = to_links(log, site)
        return Replay(links, Assumptions(with_printed_anchors(site, links.readings), measurements), lag, smooth)
