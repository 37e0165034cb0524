"""Scenarios, Monte Carlo studies, pictures and the command line."""

from sim.utilities.lazy import on_first_use

__getattr__, __dir__, __all__ = on_first_use(globals())
