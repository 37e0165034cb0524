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
    """A row for each message that a moving node sent or heard, from when it is first placed.

    The columns are `node, time, host_time`, the position and velocity, the clock's `offset` and `skew`, a
    standard deviation for each, and the position's covariances. With `smooth`, each row uses the whole log, and the
    rows begin with the node's first message. `lag` is how far out of order `host_time` may put a message.
    `measurements` say how to use kinds of reading that tickloc does not know.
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
    """How far each reception lies from the track, in the form of `Estimate.residuals`."""
    return replay(log, site, lag, smooth, measurements).residuals(smooth)


def track_bound(
    log: Log, site: Site | PathLike, paths: Paths, *, smooth: bool = False, measurements: Sequence[Measurement] = ()
) -> pd.DataFrame:
    """The posterior Cramér-Rao bound along the true `paths(node, reference_time)`, in the form of `track`.

    The standard deviations are the bounds: the filter's recursion with its model linearised at the truth. Where many
    tags are tracked in groups, a tag's bound is that of its group's links.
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
