"""The simulator: drifting clocks and their messages, on a networkx topology."""

from sim._old_paths import keep_importable
from sim.utilities.lazy import on_first_use

__getattr__, __dir__, __all__ = on_first_use(globals())
keep_importable()
