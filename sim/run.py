"""What comes out of a simulation."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import networkx as nx
import pandas as pd

from sim.engine.deadlines import Deadlines
from sim.engine.faults import Injected
from sim.engine.leftovers import Leftovers, Waiting
from sim.engine.tracing import Trace
from sim.log.links import Links, to_links
from sim.log.read import read_log
from sim.log.readings import together as with_readings
from sim.log.site import Site, path_files, write_site
from sim.log.write import STAMPS, write_log, write_table
from sim.recording.agreement import recovery_times
from sim.recording.changes import changes_of
from sim.recording.explanation import explanation
from sim.recording.margins import is_meant, margins
from sim.recording.reports import Reported
from sim.recording.sensing import reading_table
from sim.recording.site import site_of
from sim.recording.stamps import Logger, joined
from sim.recording.true_stamps import true_stamps
from sim.recording.truth import Truth, traffic
from sim.scripting.logbook import Row
from sim.utilities.decimals import FEMTO
from sim.utilities.display import Shown, View, counted
from sim.utilities.errors import InputError, warn
from sim.utilities.files import PathLike, together
from sim.utilities.folders import write_record
from sim.utilities.version import VERSION
from sim.world.energy import Usage
from sim.world.radio import Airwaves
from sim.world.world import World

SITE, TRUTH, CONSOLE = "site.toml", "truth.json", "console.csv"


@dataclass(frozen=True, repr=False)
class Run(Shown):
    """One simulation, as `simulate` returns it: the `log` and the `site` that an estimator may see, and the `truth`.

    Attributes:
        truth: What really happened, as a `Truth`.
        warnings: Sentences about likely mistakes in the scripts or the settings.
    """

    truth: Truth
    warnings: tuple[str, ...]
    _world: World
    _logger: Logger
    _stamps_seen: bool
    _stream: Path | None
    _known: Mapping[str, Any]
    _airwaves: Airwaves | None
    _usage: Mapping[str, Usage]
    _reported: Callable[[], Reported]
    _left: Leftovers
    _trace: Trace | None
    _end: int
    _deadlines: Sequence[Deadlines]
    _lines: Sequence[tuple[int, str, str]] = ()
    _readings: Sequence[Row] = ()
    # What a scenario adds to the record of an exported run.
    _origin: Callable[[], dict[str, Any]] = dict

    def _view(self) -> View:
        roster = self._world.roster
        nodes = f"{counted(len(roster.anchors), 'anchor')} and {counted(len(roster.tags), 'tag')}"
        where = f"the log is in {self._stream}" if self._stream else "the stamps are in .log"
        heading = f"Run of {nodes}, seed {self._world.seed}, reference {roster.reference}\n{traffic(self.truth)}"
        return View(f"{heading}\n{where}; see also .site, .truth and .reports", warnings=self.warnings)

    def _repr_html_(self) -> str:
        """With a row for each node."""
        nodes = pd.DataFrame.from_dict(
            {name: (station.settings.role, *station.start) for name, station in self._world.named.items()}, "index"
        )
        nodes.columns = pd.Index(["role", "x", "y", "z"][: nodes.shape[1]])
        if not self._stream:
            heard = self.truth.receptions
            arrived = heard["fate"].isin(("received", "combined"))
            nodes["sent"] = self.truth.transmissions["sender"].value_counts()
            nodes["received"], nodes["lost"] = (heard["receiver"][rows].value_counts() for rows in (arrived, ~arrived))
        return self._view()._replace(table=nodes).html()

    @cached_property
    def log(self) -> pd.DataFrame:
        """A DataFrame with a row for each stamp and each reading."""
        if self._stream:
            return read_log(self._stream)
        stamps = self._logger.frame(self.truth.blocks, self.truth.kinds)
        if not self._readings:
            return stamps
        readings = reading_table(self._readings).dropna(axis=1, how="all")
        return with_readings(stamps if len(stamps) else None, [readings])

    @cached_property
    def site(self) -> Site:
        """What an estimator may know of this run."""
        return site_of(self._world, self._logger, self._known, self._end / FEMTO)

    @cached_property
    def true_stamps(self) -> pd.DataFrame:
        """A row for each stamp, lost or not: its true time, noise, NLOS bias, outlier, fate and positions."""
        return true_stamps(self.truth, self._logger, self._world)

    @property
    def reports(self) -> pd.DataFrame:
        """A row for each call of `node.report`, with the truth at that moment and the error."""
        return self._reported().reports

    @property
    def reported_ranges(self) -> pd.DataFrame:
        """A row for each range in `reports`, which shows only the worst of those that were reported together."""
        return self._reported().ranges

    @property
    def time_errors(self) -> pd.DataFrame:
        """A column for each node that keeps the reference's time: its error in seconds, at evenly spaced true times."""
        warn(self._reported().kept.warnings)
        return self._reported().time_errors

    @cached_property
    def agreement(self) -> pd.DataFrame:
        """How far apart the nodes' times are, in seconds, at the true times of `time_errors`. It needs no reference.

        Of the `nodes` that are on and keep time, `spread` is the greatest difference between any two, `neighbours`
        between two that are linked, and `part_spread` within any of the connected `parts`. `missing` nodes are on and
        have no time. Where roots are reported, `roots` counts the nodes that name themselves, and `elected` says that
        each part agrees on one of its own.
        """
        return self._reported().agreement(self._airwaves)

    @cached_property
    def events(self) -> pd.DataFrame:
        """`at, action, nodes, seconds` for each change to the network: events, churn, joins, failures and restarts."""
        return changes_of(self._world, self.faults, self._end)

    def recovery(self, tolerance: float) -> pd.DataFrame:
        """The `events`, each with the seconds until its `recovery`, or NaN if the next event or the end came first.

        From then on every node that is on keeps time, within `tolerance` seconds of all others in its connected part,
        and that part has one root if roots are reported.
        """
        return self.events.assign(recovery=recovery_times(self.agreement, self.events["at"].to_numpy(), tolerance))

    @cached_property
    def energy(self) -> pd.DataFrame:
        """Each node's seconds `sending`, `listening` and `asleep`, its `energy` (J), `fixes` and `energy_per_fix`."""
        if not self._usage:
            raise InputError("this run counted no energy; give it the currents, as energy=Energy(...) or [energy]")
        return self._reported().energy(self._usage)

    @cached_property
    def margins(self) -> pd.DataFrame:
        """For each node, the least seconds that were to spare: negative for a miss, and NaN with no such deadline.

        `send` is on its delayed sends, of which `late` were late. `opening` and `closing` are on its receive windows,
        and `timeout` is on receives that a message ended. A streamed run has none for windows.
        """
        return margins(self._world, self._deadlines, self.truth, self._left.wanted)

    @cached_property
    def console(self) -> pd.DataFrame:
        """A row for each line that a program or `node.print` printed: `true_time, node, line`."""
        rows = [(time / FEMTO, node, line) for time, node, line in self._lines]
        kinds = {"true_time": float, "node": pd.CategoricalDtype(list(self._world.named)), "line": str}
        return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)

    @property
    def faults(self) -> tuple[Injected, ...]:
        """Those of the injected faults that took effect."""
        return tuple(self._trace.applied) if self._trace else ()

    @property
    def waiting(self) -> pd.DataFrame:
        """A row for each process that had not ended: `node, script, started, line, waits_for`."""
        return pd.DataFrame(self._left.waiting, columns=Waiting._fields)

    def explain(self) -> str:
        """Who waits for what, and what lies unread."""
        return explanation(self._left, self.truth, self._end / FEMTO)

    def save(self, folder: PathLike) -> None:
        """Write `log.csv` (unless the log was streamed), `site.toml`, `truth.json` and any `console.csv`.

        `truth.json` also records the seed, the version, and any scenario and trial.
        """
        save_run(self, Path(folder, "log.csv"))


def keep_log(run: Run, path: Path, rows: str = STAMPS) -> tuple[Path, Site]:
    """Write the log, unless it was streamed. Gives where it is, and the site that reads it."""
    return (run._stream, run.site) if run._stream else (path, write_log(run.log, path, run.site, rows) or run.site)


def save_run(run: Run, log: Path, rows: str = STAMPS, others: Sequence[Path] = ()) -> list[Path]:
    """The log, and beside it the site, any console, and the truth, which has the digests of these and the `others`."""
    origin = {"version": VERSION, "seed": run._world.seed, **run._origin()}
    with together():
        kept, site = keep_log(run, log, rows)
        if run._lines:
            write_table(run.console, log.with_name(CONSOLE))
            others = [*others, log.with_name(CONSOLE)]
        paths = [kept, log.with_name(SITE), log.with_name(TRUTH), *others]
        write_site(site, paths[1])
        others = [*others, *path_files(site, paths[1]).values()]
        paths[3:] = others
        write_record(paths[2], json.loads(run.truth.to_json()) | origin, [*paths[:2], *others])
    return paths


def with_origin(run: Run, origin: Callable[[], dict[str, Any]]) -> Run:
    return replace(run, _origin=origin)


def partial_name(path: Path) -> Path:
    """For a file of a run that an error ended, so that it replaces no whole run's."""
    count = 2 if path.suffix.lower() == ".gz" else 1
    ending = "".join(path.suffixes[-count:])
    return path.with_name(f"{path.name.removesuffix(ending)}.partial{ending}")


def links_of(run: Run) -> Links:
    """The run's links, by way of its log only where the counters need work."""
    if run._stream or not run._logger.is_plain or not run.truth.fates["received"]:
        return to_links(run.log, run.site)
    return run._logger.links(joined(run.truth.blocks))


def reported_of(run: Run) -> Reported:
    return run._reported()


def world_of(run: Run) -> World:
    return run._world


def leftovers_of(run: Run) -> Leftovers:
    return run._left


def trace_of(run: Run) -> Trace | None:
    return run._trace


def hops_of(run: Run) -> dict[str, int]:
    """The fewest hops from the reference to each node that its messages can reach at the start."""
    world, airwaves = run._world, run._airwaves
    graph = nx.DiGraph()
    for sender in world.stations:
        heard_by = airwaves.audible(sender) if airwaves else sender.hops
        # A listener passes nothing on.
        speaks = sender.settings.role != "listener"
        graph.add_node(sender.index)
        graph.add_edges_from((sender.index, index) for index in heard_by if speaks and sender.hops[index].spans(0.0))
    found = nx.single_source_shortest_path_length(graph, world.named[world.roster.reference].index)
    return {world.stations[index].name: hops for index, hops in found.items()}


def with_noise(run: Run, rx_sigma: float | None, tx_sigma: float | None) -> Run | None:
    """The same run under other stamp noise, or None if a script saw a stamp and so might act differently."""
    if run._stamps_seen:
        return None
    other = replace(run, _logger=run._logger.with_noise(rx_sigma, tx_sigma))
    if not run._known:
        # All else in the site is already validated.
        vars(other)["site"] = run.site.model_copy(update={"stamps": other._logger.stamp_format})
    return other


def share_site(run: Run, earlier: Run) -> None:
    """Spare a run the making of its site, if an earlier one has the same."""
    if run._world is earlier._world and run._known == earlier._known:
        vars(run)["site"] = earlier.site


def receptions_to_show(run: Run) -> pd.DataFrame:
    """`truth.receptions`, without the frames that a node neither listened for nor had any use for."""
    heard = run.truth.receptions
    is_unheard = heard["fate"].isin(("receiver-off", "other-channel")).to_numpy()
    return heard[~is_unheard | is_meant(run.truth, run._left.wanted)] if is_unheard.any() else heard
