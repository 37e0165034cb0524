"""`sync`: each clock against the reference's, from a log of stamps or of measured offsets."""

from typing import Any

import pandas as pd

from estimators.tools.clocks import Synchronisation
from estimators.tools.measured import MeasuredClocks
from sim.log.formats.measured import Sampling
from sim.log.links import PairedLog
from sim.log.read import Measured, read_stamps_or_offsets
from sim.log.site import LIGHT, Site, as_site
from sim.utilities.errors import InputError, warn
from sim.utilities.files import Files, PathLike, naming

# The kinds that mark a log of PTP or NTP: a slave's request, and what the master sends.
_NETWORK_KINDS = (("delay_req", "sync"), ("pdelay_req", "sync"), ("pdelay_req", "pdelay_resp"), ("request", "reply"))


def sync(
    log: pd.DataFrame | Files,
    site: Site | PathLike | None = None,
    *,
    reference: str | None = None,
    interval: float | None = None,
    unit: str | None = None,
) -> Synchronisation:
    """Each clock against the reference's over the whole log, with or without anchors.

    The clocks' wander is fitted unless the site states it. With `queueing`, the least delays count the most.

    Args:
        log: As for `estimate`. It may also hold offsets and no stamps: linuxptp's output, ntpd's peerstats or
            loopstats, chrony's tracking.log, or phase samples.
        site: A `Site`, or its file. A log of PTP or NTP needs none.
        reference: Without a site, by default the master or the server that sent the most.
        interval: The seconds between phase samples.
        unit: That of phase samples, such as "ns".
    """
    known, sampling = None if site is None else as_site(site), Sampling(interval, unit)
    if known and reference:
        raise InputError("the site names the reference; leave out one of the two")
    if isinstance(log, pd.DataFrame):
        sampling.refuse_for("a table of stamps")
    read = (log, []) if isinstance(log, pd.DataFrame) else read_stamps_or_offsets(log, known, sampling)
    with naming(log):
        if isinstance(read, Measured):
            read.notes.extend([f"of the site, only the reference matters to {read.what}"] * bool(known))
            result: Synchronisation = MeasuredClocks(read, known.reference if known else reference)
        else:
            known = known or Site(speed=LIGHT, reference=reference or _usual_reference(read[0]))
            if "wander" not in known.model.model_fields_set:
                known = known.model_copy(update={"model": known.model.model_copy(update={"wander": "fit"})})
            result = Synchronisation(PairedLog(read[0], known, read[1]), known)
    warn(result.warnings)
    return result


def _usual_reference(log: Any) -> str:
    kinds = set(log["kind"].dropna()) if {"kind", "event", "node"} <= set(log) else set()
    for request, answer in _NETWORK_KINDS:
        if {request, answer} <= kinds:
            senders = log["node"][(log["kind"] == answer) & (log["event"] == "tx")].astype(str)
            if len(senders):
                return str(senders.mode().iloc[0])
    raise InputError("this is no log of PTP or NTP; give a site that names the reference clock")
