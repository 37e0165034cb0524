"""The log and site formats: all that passes from a simulator, or from real radios, to an estimator."""

from sim.utilities.lazy import on_first_use

__getattr__, __dir__, __all__ = on_first_use(globals())
