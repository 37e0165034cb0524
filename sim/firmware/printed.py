"""Turning the lines that a program prints into reports."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from sim.scripting.node import Node
from sim.utilities.errors import InputError

AXES = ("x", "y", "z")
# Other groups are numbers.
NAMING_GROUPS = ("peer", "about", "peer_hex", "about_hex")


class Reporter:
    """`addresses` has each node's. Lengths are printed in units of `unit` metres."""

    def __init__(self, node: Node, patterns: Sequence[str], addresses: Mapping[str, int], unit: float) -> None:
        self._node, self._patterns, self._unit = node, list(map(re.compile, patterns)), unit
        self._names = {address: name for name, address in addresses.items()}

    def read(self, line: str, last_sender: str | None) -> None:
        for pattern in self._patterns:
            for match in pattern.finditer(line):
                groups = {name: text for name, text in match.groupdict().items() if text is not None}
                try:
                    self._node.report(**self._arguments(groups, last_sender))
                except InputError as error:
                    self._node.warn(f"a line that matches the pattern {pattern.pattern!r} gave no report: {error}")

    def _arguments(self, groups: Mapping[str, str], last_sender: str | None) -> dict[str, Any]:
        arguments: dict[str, Any] = {
            name: _number(name, text) for name, text in groups.items() if name not in NAMING_GROUPS
        }
        if position := [arguments.pop(axis) * self._unit for axis in AXES if axis in arguments]:
            arguments["position"] = position
        if "range" in arguments:
            if (peer := self._named(groups, "peer") or last_sender) is None:
                raise InputError("it names no peer, and no frame has been received")
            arguments["ranges"] = {peer: arguments.pop("range") * self._unit}
        return arguments | {"about": self._named(groups, "about")}

    def _named(self, groups: Mapping[str, str], group: str) -> str | None:
        is_hexadecimal = f"{group}_hex" in groups
        text = groups.get(f"{group}_hex", groups.get(group))
        if text is None or (not is_hexadecimal and text in self._node.roster.everyone):
            return text
        with suppress(ValueError, KeyError):
            return self._names[int(text, 16 if is_hexadecimal or "x" in text.lower() else 10)]
        raise InputError(f"its {group} is neither a node's name nor its address; state the addresses")


def _number(name: str, text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise InputError(f"its {name} is not a finite number")
