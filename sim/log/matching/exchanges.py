"""Finding a log's exchanges: a message, and then one back between the same two nodes, whatever lies between."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sim.log.counters.seconds import Stamps
from sim.log.matching.pairing import Pairing
from sim.utilities.arrays import Array, run_starts

# The first of these kinds that a log has opens its exchanges. Failing that, its first message's kind does.
_OPENERS = ("poll", "request", "pdelay_req", "sync")
NONE = -1


class Exchanges(NamedTuple):
    """For each exchange, the links of its poll, its response, and its third message or `NONE`.

    In a log without kinds the third message may be the next poll. It is then `borrowed`.
    """

    poll: Array
    response: Array
    third: Array
    borrowed: Array

    def steps(self, pairing: Pairing) -> Array:
        """The pairs of messages that follow each other within an exchange."""
        own = (self.third != NONE) & ~self.borrowed
        links = np.vstack(
            (np.column_stack((self.poll, self.response)), np.column_stack((self.response, self.third))[own])
        )
        return np.asarray(pairing.message[pairing.heard_row][links])


def find_exchanges(log: pd.DataFrame, pairing: Pairing, stamps: Stamps) -> Exchanges:
    heard, sent = pairing.heard_row, pairing.sent_row
    message, sender, receiver = pairing.message[heard], pairing.sender, pairing.node[heard]
    links = np.flatnonzero(~pairing.is_passive(log) & (sent >= 0) & ~np.isnan(stamps.part[sent]))
    if not len(links):
        return Exchanges(links, links, links, links > 0)
    group = np.minimum(sender, receiver).astype(np.int64) * len(pairing.names) + np.maximum(sender, receiver)
    by_table = "exchange" in log and _holds_answers(log["exchange"].iloc[heard[links]], sender[links])
    if by_table:
        group = group + pd.factorize(log["exchange"].iloc[heard])[0] * len(pairing.names) ** 2
    host = np.zeros(len(heard)) if stamps.host is None else stamps.host[heard]
    links = links[np.lexsort((message[links], host[links], group[links]))]
    new, sender = run_starts(group[links]), sender[links]

    kinds = pairing.of_message(log["kind"]).astype(object).to_numpy()[links] if "kind" in log else np.zeros(0)
    present = set(kinds[pd.notna(kinds)])
    if by_table:
        order = _openers_first(kinds, new) if len(present) > 1 else slice(None)
        links, sender, opens = links[order], sender[order], new
    elif len(present) > 1:
        opens = kinds == next((kind for kind in _OPENERS if kind in present), kinds[np.argmin(message[links])])
    else:
        opens = sender == sender[np.flatnonzero(new)[new.cumsum() - 1]]

    poll, response = _answered(opens, new, sender)
    in_order = np.argsort(message[links[response]], kind="stable")
    poll, response = poll[in_order], response[in_order]
    # Without kinds, the next poll is as good a third message as any.
    closes = ~np.append(new, True)[response + 1] & (~np.append(opens, False)[response + 1] | (not present))
    third = np.where(closes, np.append(links, NONE)[response + 1], NONE)
    return Exchanges(links[poll], links[response], third, closes & np.isin(response + 1, poll))


def _holds_answers(row: pd.Series, sender: Array) -> bool:
    """Whether a table's rows are exchanges, and not single messages."""
    return bool((pd.Series(sender).groupby(row.to_numpy()).nunique() > 1).any())


def _openers_first(kinds: Array, new: Array) -> Array:
    """An order of a table's links. A broadcast that answers in one row has its id from the first row that it is in."""
    codes, row = pd.factorize(kinds, use_na_sentinel=False)[0], new.cumsum() - 1
    opens = codes == np.bincount(codes[new]).argmax()
    is_the_opener = opens & (np.bincount(row, opens)[row] == 1)
    return np.lexsort((~is_the_opener, row))


def _answered(opens: Array, new: Array, sender: Array) -> tuple[Array, Array]:
    """The last opener in each run of messages that go one way, and the first message back."""
    turns = np.flatnonzero(run_starts(sender) | new)
    last_opener = np.maximum.accumulate(np.where(opens, np.arange(len(opens)), NONE))
    begun, response = turns[:-1], turns[1:]
    poll = last_opener[response - 1]
    found = (poll >= begun) & ~new[response]
    return poll[found], response[found]
