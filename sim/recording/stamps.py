"""From recorded blocks to the log: noise, ticks and wraps, as a DataFrame or straight as links."""

import copy
import math
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sim.log.links import Links
from sim.log.schema import EVENTS, recoded, stamp_series
from sim.log.site import StampFormat
from sim.recording.blocks import Block
from sim.utilities import decimals
from sim.utilities.arrays import Array
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import InputError
from sim.utilities.tables import frame_of
from sim.world.radio import Radio
from sim.world.world import World


def joined(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    columns = [field.name for field in fields(Block)][1:]
    if not blocks:
        return Block(0, *(np.zeros(0, dtype=bool if name == "stamped" else np.int64) for name in columns))
    for name in ("absent", "drawn"):
        if any(len(getattr(block, name)) for block in blocks):
            blocks = [own if len(getattr(own, name)) else _with_empty_mappings(own, name) for own in blocks]
    return Block(blocks[0].first_id, *(np.concatenate([getattr(b, name) for b in blocks]) for name in columns))


def _with_empty_mappings(block: Block, name: str) -> Block:
    column: dict[str, Any] = {name: np.full(len(block.sizes), {})}
    return replace(block, **column)


class Logger:
    """The log counts ticks when all nodes have the same kind of counter, and seconds otherwise."""

    def __init__(self, world: World, radio: Radio | None, payloads: bool) -> None:
        self._radio, self._payloads, self._has_rates = radio, payloads, world.channel.rate_sigma is not None
        clocks = [station.clock.settings for station in world.stations]
        self.names = [station.name for station in world.stations]
        self.rx_sigma = np.array([clock.rx_sigma for clock in clocks])
        self.tx_sigma = np.array([clock.tx_sigma for clock in clocks])
        self.rates = np.array([clock.tick_rate or 0 for clock in clocks])
        counters = {(clock.tick_rate, clock.modulus) for clock in clocks}
        self.tick_rate, self.modulus = counters.pop() if len(counters) == 1 else (None, None)
        self._sorted = tuple(sorted(self.names))
        self._rank = recoded(np.arange(len(clocks)), self.names, list(self._sorted))
        self._quantised = any(clock.tick_rate for clock in clocks)
        self._silent = [station.index for station in world.stations if station.settings.reply_time]
        self._bits = clocks[0].counter_bits if self.modulus else None
        has_paths = any(station.path and station.settings.role == "anchor" for station in world.stations)
        self.has_sensors = any(station.settings.sensors is not None for station in world.stations)
        # Paths and readings go by the host's time.
        self.has_host = bool(self.modulus or self._silent or world.restarting or has_paths or self.has_sensors)

    def with_noise(self, rx_sigma: float | None, tx_sigma: float | None) -> "Logger":
        other = copy.copy(self)
        other.rx_sigma = self.rx_sigma if rx_sigma is None else np.full(len(self.names), rx_sigma)
        other.tx_sigma = self.tx_sigma if tx_sigma is None else np.full(len(self.names), tx_sigma)
        return other

    @property
    def stamp_format(self) -> StampFormat:
        """Rounding to ticks is noise too, except on delayed sends, which leave on a tick."""
        sigmas = zip(self.rx_sigma.tolist(), self.rates.tolist(), strict=True)
        heard = [math.hypot(sigma, 12**-0.5 / rate) if rate else sigma for sigma, rate in sigmas]
        stamps = _stamp_format(
            _typical(heard), _typical(self.tx_sigma.tolist()), self.tick_rate, self._bits, self.modulus
        )
        # Weak signals add noise that no single figure states.
        return stamps.changed(adapt_noise=True) if self._radio and self._radio.stamp_noise else stamps

    def _stamps(self, block: Block, starts: Array) -> tuple[Array, Array]:
        """Whole seconds and the rest: ticks if the log counts them, else femtoseconds. See `Stream.stamp`."""
        sigma = self.rx_sigma.take(block.node)
        sigma[starts] = self.tx_sigma.take(block.node[starts])
        sigma *= 1e15
        sigma *= block.draw
        part = block.part + np.rint(sigma, out=sigma).astype(np.int64)
        if not self._quantised:
            return block.whole, part
        carry, part = np.divmod(part, FEMTO)
        rates = self.rates.take(block.node)
        ticks = np.rint(part * (rates / FEMTO)).astype(np.int64)
        if self.tick_rate:
            return block.whole + carry, ticks
        on_tick = np.rint(ticks * (FEMTO / np.maximum(rates, 1))).astype(np.int64)
        return block.whole + carry, np.where(rates > 0, on_tick, part)

    def noise(self, block: Block) -> Array:
        """The seconds by which each row's stamp differs from the reading, rounding to ticks included."""
        whole, part = self._stamps(block, block.starts)
        if not self.tick_rate:
            return np.asarray(((whole - block.whole) * FEMTO + part - block.part) / FEMTO)
        return np.asarray(part / self.tick_rate - (block.part - (whole - block.whole) * FEMTO) / FEMTO)

    def _columns(self, block: Block) -> dict[str, Array]:
        """The log's rows for a block, with codes in place of names."""
        starts, sizes = block.starts, block.sizes
        whole, part = self._stamps(block, starts)
        event = np.zeros(len(whole), dtype=np.int8)
        event[starts] = 1
        present = np.ones(len(whole), dtype=bool)
        present[starts], logged = block.stamped, block.fate == 0
        if self._silent:
            # The tx row stays, since it says who sent the message.
            present &= ~np.isin(block.node, self._silent)
            logged &= present | (event == 1)
        columns = {
            "message": np.repeat(np.arange(block.first_id, block.first_id + len(sizes)), sizes),
            "node": block.node,
            "event": event,
            "stamp": self._counter(whole, part) if self.tick_rate else decimals.words(whole, part),
            "present": present,
            "kind": np.repeat(block.kind, sizes),
            "to": np.repeat(block.to, sizes),
        }
        if self.has_host:
            # As coarse as a host's clock, but fine enough to count this counter's wraps.
            period = self.modulus / (self.tick_rate or 1) if self.modulus else 1.0
            digits = max(3, int(np.ceil(-np.log10(period / 100))))
            columns["host_time"] = np.round(np.repeat(block.seconds, sizes) + block.delay * 1e-15, digits)
        if self._radio:
            columns["rssi"] = block.strength.astype(float)
        if self._has_rates:
            columns["rate_offset"] = block.rate_offset.astype(float)
        if self._payloads:
            columns["payload"] = np.full(len(whole), None, dtype=object)
            columns["payload"][starts] = block.payload
        return columns if logged.all() else {name: column[logged] for name, column in columns.items()}

    def _all_columns(self, blocks: Sequence[Block]) -> dict[str, Array]:
        """They are filled in block by block, so that the log is never in memory twice."""
        most_rows, filled = sum(np.count_nonzero(block.fate == 0) for block in blocks), 0
        columns: dict[str, Array] = {}
        for part in map(self._columns, blocks):
            columns = columns or {name: np.empty((most_rows, *own.shape[1:]), own.dtype) for name, own in part.items()}
            rows = slice(filled, filled + len(part["node"]))
            for name, own in part.items():
                columns[name][rows] = own
            filled = rows.stop
        return {name: column[:filled] for name, column in columns.items()}

    def _counter(self, whole: Array, ticks: Array) -> Array:
        count = whole * self.tick_rate + ticks
        if self._bits:
            count = count.view(np.uint64) & np.uint64(2**self._bits - 1)
            return np.asarray(count if self._bits == 64 else count.view(np.int64))
        if self.modulus:
            return np.asarray((whole.astype(object) * self.tick_rate + ticks) % self.modulus, dtype=np.int64)
        if len(whole) and float(np.abs(whole).max() + 1) * (self.tick_rate or 1) >= 2**63:
            raise InputError("the clocks' counters pass 64 bits; set counter_bits, or a smaller origin")
        return np.asarray(count)

    def frame(self, blocks: Sequence[Block], kinds: Sequence[str]) -> pd.DataFrame:
        columns = self._all_columns(blocks or [joined([])])
        stamps, present = columns["stamp"], None if columns["present"].all() else columns["present"]
        if self.tick_rate:
            values = pa.array(stamps, mask=None if present is None else ~present)
        else:
            values = decimals.from_words(stamps, present)
        log = {
            "message": columns["message"],
            "node": coded(columns["node"], self.names),
            "event": coded(columns["event"], EVENTS),
            "ticks" if self.tick_rate else "time": stamp_series(values).array
            if self.tick_rate
            else pd.arrays.ArrowExtensionArray(values),
            "kind": coded(columns["kind"], kinds),
            "to": coded(columns["to"], self.names),
        }
        optional: dict[str, Any] = {
            name: columns[name] for name in ("host_time", "rssi", "rate_offset") if name in columns
        }
        if self._payloads:
            optional["payload"] = pd.array(columns["payload"], dtype="string")
        return frame_of(log | optional)

    @property
    def is_plain(self) -> bool:
        """Whether `links` has all that the log does."""
        return not (self.tick_rate or self.has_host or self._has_rates)

    def links(self, block: Block) -> Links:
        """What `to_links` makes of a log in seconds, without building the log."""
        starts, (heard, message) = block.starts, block.heard
        whole, part = self._stamps(block, starts)
        carry, part = np.divmod(part, FEMTO)
        whole, seconds = whole + carry, part / FEMTO
        seconds[starts[~block.stamped]] = np.nan
        sent, node = starts[message], self._rank.take(block.node)
        ids = np.arange(block.first_id, block.first_id + len(starts))
        stamps = (whole[sent], seconds[sent], whole[heard], seconds[heard])
        return Links(self._sorted, ids, message, node[sent], node[heard], *stamps)


def _typical(sigmas: list[float]) -> float:
    return sigmas[0] if min(sigmas) == max(sigmas) else math.hypot(*sigmas) / math.sqrt(len(sigmas))


@lru_cache(maxsize=256)
def _stamp_format(
    rx_sigma: float, tx_sigma: float, tick_rate: int | None, bits: int | None, modulus: int | None
) -> StampFormat:
    counter: dict[str, Any] = {
        key: value
        for key, value in (("tick_rate", tick_rate), ("counter_bits", bits) if bits else ("counter_modulus", modulus))
        if value
    }
    return StampFormat(rx_sigma=rx_sigma, tx_sigma=tx_sigma, **counter)


def coded(codes: Array, labels: Sequence[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, dtype=_categories(tuple(labels)), validate=False)


@lru_cache(maxsize=64)
def _categories(labels: tuple[str, ...]) -> pd.CategoricalDtype:
    """Making one takes longer than all the rest of a short log's column."""
    return pd.CategoricalDtype(pd.Index(labels, dtype=str))
