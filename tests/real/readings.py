"""The public logs of ranges and odometry, with only their site files, and STAR-loc's readings of the carrier."""

from functools import cache

import pandas as pd

from estimators import exchange_ranges
from estimators.tracking.recorded import replay
from sim.log import Site, read_site
from tests.real import moving
from tests.real.sites import data
from tests.tracks import covariances

# The median errors (m) of the baselines' filters, as ../shared/data/README.md gives them.
BASELINES = {"ftm/office1": 1.07, "ftm/office3": 1.50, "plaza": 0.25, "starloc": 0.171}
STARLOC_RANGES = {"host_time": "time_s", "ranges": [{"node": "from_id", "peer": "to_id", "value": "range"}]}


def _truth(name):
    """For each node, its times and places. Those of the offices and the plaza are scored on the floor."""
    if name == "starloc":
        return moving.case("starloc, whole").truth
    is_office = name.startswith("ftm")
    rows = pd.read_csv(data(f"{name}/log.csv"), header=None) if is_office else pd.read_csv(data("plaza/truth.csv"))
    return {None: (rows.iloc[:, 0].to_numpy(), rows.iloc[:, 1:3].to_numpy())}


@cache
def tracked(name):
    """The errors of the filter and of the smoother, and the warnings."""
    site, truth = read_site(data(f"{name}/site.toml")), _truth(name)
    done = replay(
        data(f"{name}/log.csv"), Site(anchors=site.anchors, table=STARLOC_RANGES) if name == "starloc" else site
    )

    def errors(fixes):
        tracks = {}
        for node, (_, places) in truth.items():
            rows, space = fixes if node is None else fixes[fixes["node"] == node], places.shape[1]
            positions = rows[list("xyz"[:space])].to_numpy()
            tracks[node] = rows["host_time"].to_numpy(), positions, covariances(rows)[:, :space, :space]
        return moving.scored(truth, tracks)

    return errors(done.table(smooth=False)), errors(done.table(smooth=True)), done.warnings


def without_the_final(has_carrier, rate_unit=-1e-6):
    """A DW1000 reports its own rate over the sender's, which is the inverse of a `rate_offset`."""
    site = read_site(data("starloc/site.toml"))
    poll, response, _ = (message.stated() for message in site.table.messages)
    if has_carrier:
        poll, response = poll | {"rate_offset": "skew1"}, response | {"rate_offset": "skew2"}
    return site.changed(table=site.table.stated() | {"messages": [poll, response], "rate_unit": rate_unit})


def single_sided_errors():
    """How much each kind of single-sided range in STAR-loc differs from the double-sided one of the same exchange."""
    log = data("starloc/log.csv")
    double_sided = pd.read_csv(log)["range"].to_numpy()
    ranges = exchange_ranges(log, without_the_final(has_carrier=True))
    return {name: ranges[name].to_numpy() - double_sided for name in ("single_sided", "carrier_corrected")}


def tracked_without_the_final(has_carrier, restarts=()):
    """With clocks that are said to restart, only the carrier gives an exchange's skew."""
    site = without_the_final(has_carrier).changed(clocks={"restarts": restarts})
    return moving.errors("starloc, whole", replay(data("starloc/log.csv"), site).table(smooth=True))
