"""Clocks, ranges and positions from a log and its site, with their uncertainty and their bounds."""

from sim.utilities.lazy import on_first_use

__getattr__, __dir__, __all__ = on_first_use(globals())
