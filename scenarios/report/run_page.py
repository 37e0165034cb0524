"""The self-contained page of one run: its data here, and its chart in the scripts of chart/."""

import base64
import hashlib
import html
import json
import re
import reprlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scenarios.plots.causal import causal_places, nudged
from scenarios.prose.wording import amount
from scenarios.report.templates import rendered
from scenarios.study.scoring import UNITS
from sim.engine.faults import DUPLICATE, LAG, LATE, RESTART, Fault
from sim.recording.truth import traffic
from sim.run import Run, receptions_to_show, reported_of, trace_of
from sim.utilities.arrays import Array
from sim.utilities.decimals import FEMTO
from sim.utilities.files import PathLike, write_text
from sim.world.events import Event

# A browser takes a few seconds over this many. A longer run is shown up to there.
_MOST_RECEPTIONS = 1_500_000
_LONGEST_PAYLOAD = 400
_SCRIPTS = ("data", "filters", "scrolling", "drawing", "overview", "panel", "controls")
# A node, and the true time of its report.
Failing = tuple[str, float] | None


class _Brief(reprlib.Repr):
    """Nested values to a depth and a length that fit a panel."""

    def __init__(self) -> None:
        super().__init__()
        # reprlib would cut these in the middle of a number.
        self.maxstring = self.maxother = self.maxlong = 100 * _LONGEST_PAYLOAD
        self.maxtuple = self.maxlist = self.maxdict = self.maxset = self.maxdeque = 32

    def __call__(self, value: Any) -> str:
        return "" if value is None else _shortened(self.repr(value))


def _shortened(text: str) -> str:
    """Without a number that may have lost some digits or its unit."""
    if len(text) <= _LONGEST_PAYLOAD:
        return text
    return re.sub(r"[-+.\d]*\d[-+.\de]* ?\w{0,2}$", "", text[:_LONGEST_PAYLOAD]) + "…"


def write_page(run: Run, path: PathLike, finding: str = "", *, failing: Failing = None) -> Path:
    """Write a run's sequence chart as HTML that needs no network. Payloads are shown if the run was traced.

    Args:
        run: A finished `Run`.
        path: The file to write.
        finding: A sentence for the top of the page.
        failing: A node's name and a true time (s). The last report about that node by then is marked.
    """
    write_text(path, _page_text(run, finding, failing))
    return Path(path)


class Chart:
    """A run's sequence chart, for a notebook to show inline.

    Args:
        run: A finished `Run`.
        finding: A sentence for the top of the chart.
        failing: As for `write_page`.
    """

    def __init__(self, run: Run, finding: str = "", failing: Failing = None) -> None:
        self._page = _page_text(run, finding, failing)

    def __repr__(self) -> str:
        return "The chart of a run shows in a notebook; elsewhere, use write_page"

    def _repr_html_(self) -> str:
        """In a frame that has no access to the notebook."""
        frame = 'title="Sequence chart" sandbox="allow-scripts" style="width: 100%; height: 40rem; border: 0"'
        return f'<iframe {frame} srcdoc="{html.escape(self._page)}"></iframe>'


def _page_text(run: Run, finding: str = "", failing: Failing = None) -> str:
    folder = Path(__file__).with_name("chart")
    script = "\n".join((folder / f"{name}.js").read_text(encoding="utf-8") for name in _SCRIPTS)
    data = _data(run)
    data["failing"] = failing and _last_report(data["marks"], data["nodes"].index(failing[0]), failing[1])
    shown, total = len(data["messages"]["time"]), run.truth.transmission_count
    notes = [f"Only the first {shown:,} of {total:,} messages are shown."] * (shown < total)
    notes += ["Payloads were not kept; simulate with trace=True to see them."] * (trace_of(run) is None)
    return rendered(
        "run.html.jinja",
        finding=finding,
        traffic=traffic(run.truth),
        notes=[*run.warnings, *notes],
        explanation=run.explain(),
        # With no "<" in it, no text of a user's can end the element that holds it.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _last_report(marks: dict[str, list[Any]], node: int, time: float) -> int | None:
    each = enumerate(zip(marks["time"], marks["about"], strict=True))
    return max((mark for mark, (at, about) in each if about[:1] == [node] and at <= time), default=None)


def _data(run: Run) -> dict[str, Any]:
    """Columns for the messages, their receptions, and the marks on single nodes, each with its place in the chart."""
    sent, heard = run.truth.transmissions, receptions_to_show(run).reset_index(drop=True)
    if len(heard) > _MOST_RECEPTIONS:
        sent = sent[: heard["message"].iloc[_MOST_RECEPTIONS]]
        heard = heard[heard["message"] < len(sent)]
    names, trace, stamps = list(run.truth.nodes), trace_of(run), _Stamps(run)
    met = trace.applied.items() if trace else ()
    applied = {fault: message for fault, message in met if isinstance(fault, Fault) and fault.sender}
    heard, faults = _with_faults(heard, applied)
    times, message = sent["time"].to_numpy(), heard["message"].to_numpy()
    delivered = (heard["sent"] + heard["delay"] + heard["later"]).to_numpy() + sent["airtime"].to_numpy()[message]
    leaves, arrives = causal_places(times, message, delivered, apart=heard["fault"].to_numpy() >= 0)
    marks = _marks(run, names, times[-1] if len(sent) < run.truth.transmission_count else np.inf)
    # A mark follows what caused it, and so every arrival and departure of its instant.
    moments = np.concatenate([times, nudged(delivered)])
    order = np.argsort(moments)
    latest = np.r_[-1, np.maximum.accumulate(np.concatenate([leaves, arrives])[order])]
    marks["after"] = latest[np.searchsorted(moments[order], marks["time"], side="right")].tolist()
    sender, receiver = sent["sender"].cat.codes.to_numpy(), heard["receiver"].cat.codes.to_numpy()
    return {
        "nodes": names,
        "kinds": list(sent["kind"].cat.categories),
        "fates": list(heard["fate"].cat.categories),
        "stampUnit": "ticks" if "ticks" in run.log else "s",
        "messages": {
            "time": times.tolist(),
            "place": leaves.tolist(),
            "sender": sender.tolist(),
            "to": sent["to"].cat.codes.tolist(),
            "kind": sent["kind"].cat.codes.tolist(),
            "stamp": stamps.of(np.arange(len(sent)), sender),
            "payload": list(map(_Brief(), trace.payloads[: len(sent)])) if trace else None,
        },
        "receptions": {
            "message": message.tolist(),
            "place": arrives.tolist(),
            "node": receiver.tolist(),
            "fate": heard["fate"].cat.codes.tolist(),
            "after": [float(f"{delay:.6g}") for delay in (delivered - times[message]).tolist()],
            "stamp": stamps.of(message, receiver),
            "rssi": [None if np.isnan(own) else own for own in heard["rssi"].round(1)] if "rssi" in heard else None,
            "other": heard["other_message"].fillna(-1).tolist() if "other_message" in heard else None,
            "faults": faults,
        },
        "marks": marks,
    }


class _Stamps:
    def __init__(self, run: Run) -> None:
        log, self._count = run.log, len(run.truth.nodes)
        keys = log["message"].to_numpy() * self._count + log["node"].cat.codes.to_numpy()
        self._rows, stamps = pd.Index(keys), log["ticks" if "ticks" in log else "time"].tolist()
        # Text, since a browser's numbers would lose digits.
        texts = ("" if own is pd.NA else str(own) if isinstance(own, int) else f"{own.normalize():f}" for own in stamps)
        self._texts = np.array([*texts, ""], dtype=object)

    def of(self, message: Array, node: Array) -> list[str]:
        return list(self._texts[self._rows.get_indexer(message * self._count + node)])


def _with_faults(heard: pd.DataFrame, applied: dict[Fault, int]) -> tuple[pd.DataFrame, dict[int, Any]]:
    """Receptions with how much `later` scripts got them, a duplicate as a row of its own, and the faults by row."""
    heard = heard.assign(later=0.0, fault=-1)
    copies = []
    for number, (fault, message) in enumerate(applied.items()):
        rows = (heard["message"] == message) & (heard["receiver"] == fault.node)
        if fault.action == DUPLICATE:
            copies.append(heard[rows].assign(later=fault.seconds, fault=number))
        else:
            heard.loc[rows, ["later", "fault"]] = [fault.seconds * (fault.action == LAG), number]
    heard = pd.concat([heard, *copies]).sort_values("message", kind="stable", ignore_index=True)
    told = [(fault.action + f" +{amount(fault.seconds, 's')}" * bool(fault.seconds), str(fault)) for fault in applied]
    return heard, {row: told[number] for row, number in heard["fault"][heard["fault"] >= 0].items()}


def _marks(run: Run, names: list[str], until: float) -> dict[str, list[Any]]:
    """Printed lines, reports and events, in order of time. A report is `about` its subject, then its peers."""
    reported = reported_of(run)
    texts: list[list[str]] = [[] for _ in reported.journal.reports]
    for quantity, rows, errors in reported.by_report():
        for row, error in zip(rows.tolist(), errors.tolist(), strict=True):
            texts[row] += [f"{quantity} off by {amount(error, UNITS[quantity])}"] * (not np.isnan(error))
    places = {name: place for place, name in enumerate(names)}
    entries = [(time, places[node], label, text, True, list[int]()) for time, node, label, text in _changes(run)]
    entries += [
        (time, places[node], _shortened(line), f"{node} prints: {line}", False, [])
        for time, node, line in run.console.itertuples(index=False)
        if line.strip()
    ]
    for report, errors_told in zip(reported.journal.reports, texts, strict=True):
        values = [f"position ({', '.join(f'{x:.4f}' for x in report.position)})"] if report.position else []
        values += [f"range to {name} {metres:.4f} m" for name, metres in report.ranges.items()]
        numbers = [f"{name} = {value:.9g}" for name, value in report.numbers.items()]
        numbers += [f"root {report.root.name}"] if report.root else []
        about = f" about {report.subject.name}" * (report.subject is not report.reporter)
        detail = f"{report.reporter.name} reports{about}: {'; '.join(values + errors_told + numbers)}"
        label = about.strip() + ": " * bool(about) + "; ".join(errors_told + numbers)
        concerned = [report.subject.index, *(places[name] for name in report.ranges if name in places)]
        entries.append((report.time / FEMTO, report.reporter.index, label, detail, False, concerned))
    entries = sorted((entry for entry in entries if entry[0] <= until), key=lambda entry: entry[0])
    columns = ("time", "node", "label", "text", "isFault", "about")
    return {name: [entry[place] for entry in entries] for place, name in enumerate(columns)}


def _changes(run: Run) -> Iterator[tuple[float, str, str, str]]:
    """A true time, a node, a label and a sentence, for each node of each event, and for each late send."""
    for at, action, nodes, seconds in run.events.itertuples(index=False):
        if action == RESTART:
            text = str(Fault(RESTART, nodes[0], seconds=at))
        else:
            text = str(Event(at=at, action=action, nodes=nodes, seconds=None if np.isnan(seconds) else seconds))
        yield from ((at, node, action, text) for node in nodes)
    if trace := trace_of(run):
        for fault in (own for own in run.faults if isinstance(own, Fault) and own.action == LATE):
            yield trace.delayed_sends[fault.address] / FEMTO, fault.node, "late send", str(fault)
