"""Stamps for a responder that logs nothing, made up from its known reply time."""

import numpy as np
import pandas as pd
import pyarrow as pa

from sim.log.matching.pairing import message_numbers
from sim.log.schema import SENT, as_names, event_codes, exact_stamps, stamp_column, stamp_series, to_arrow
from sim.log.site import Site
from sim.log.text.table import nulls
from sim.utilities import decimals
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError


def with_replies(log: pd.DataFrame, site: Site) -> pd.DataFrame:
    """Such a node hears each poll at 0, and answers at its `reply_time`. Any stamps of its own give way to these.

    Its answer belongs to the last message that the one who hears it sent to it, or to all.
    """
    if not site.reply_times or "event" not in log:
        return log
    name, stamps, log = stamp_column(log.columns), exact_stamps(log), log.reset_index(drop=True)
    rows = _described(log, ~nulls(stamps))
    reply = rows["sender"].map(site.reply_times)
    answers = rows[
        reply.notna() & ~rows["sends"] & rows["stamped"] & (rows["to"].isna() | (rows["to"] == rows["node"]))
    ]
    polls = rows[rows["sends"] & rows["stamped"] & reply.isna()]
    answer, poll = _matched(answers, polls)

    responder = rows["sender"][answer].to_numpy()
    made_up = [log.iloc[source].assign(node=responder, event=event) for source, event in ((poll, "rx"), (answer, "tx"))]
    kept = ~rows["node"].isin(site.reply_times).to_numpy()
    # An answer that no poll was found for is still named by its tx row, which has no stamp.
    blank = ~kept & rows["sends"].to_numpy() & ~rows["number"].isin(rows["number"][answer]).to_numpy()
    values = [
        stamps.filter(pa.array(kept)),
        pa.nulls(int(blank.sum()), stamps.type),
        *(_as_stamps(seconds, stamps.type, site) for seconds in (np.zeros(len(poll)), reply[answer].to_numpy(float))),
    ]
    filled = pd.concat([log[kept], log[blank], *made_up], ignore_index=True).drop(columns=name)
    return filled.assign(**{name: stamp_series(pa.concat_arrays(values))})


def _described(log: pd.DataFrame, stamped: Array) -> pd.DataFrame:
    """For each row, what is known of its message."""

    def names(column: str) -> pd.Series:
        return pd.Series(as_names(log[column]) if column in log else None, log.index, dtype=object)

    number, node = message_numbers(log["message"])[0], names("node")
    sends = event_codes(log["event"]) == SENT
    sender = node.where(sends, names("sender")).groupby(number).transform("first")
    to = names("to").groupby(number).transform("first")
    return pd.DataFrame(
        {"number": number, "node": node, "sends": sends, "sender": sender, "to": to, "stamped": stamped}
    )


def _matched(answers: pd.DataFrame, polls: pd.DataFrame) -> tuple[Array, Array]:
    """The rows of the answers that have a poll of their own, and the rows of those."""
    latest: dict[tuple[str, str | None], int] = {}
    found: dict[tuple[int, str], int] = {}
    number = polls["number"].to_dict()
    for row, node, sends, sender, to in (
        pd.concat([answers, polls]).sort_values("number")[["node", "sends", "sender", "to"]].itertuples()
    ):
        if sends:
            latest[node, to if isinstance(to, str) else None] = row
        elif options := [latest[key] for key in ((node, sender), (node, None)) if key in latest]:
            found.setdefault((max(options, key=number.__getitem__), sender), row)
    return np.array(list(found.values()), dtype=np.int64), np.array([poll for poll, _ in found], dtype=np.int64)


def _as_stamps(seconds: Array, kind: pa.DataType, site: Site) -> pa.Array:
    if kind == decimals.SECONDS:
        return to_arrow(pd.Series(decimals.exact_column(np.zeros(len(seconds)), seconds)))
    if not site.stamps.tick_rate:
        raise InputError("the log counts ticks; add tick_rate or radio under [stamps] in the site")
    return pa.array(np.rint(seconds * site.stamps.tick_rate).astype(np.int64), kind)
