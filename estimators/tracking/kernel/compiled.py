"""The compiler of the tracker's loops, which also call the shared model."""

from pathlib import Path

from sim.utilities.compiling import Compiler, inner, vectorised

__all__ = ["compiled", "inner", "vectorised"]

_HERE = Path(__file__).parent
compiled = Compiler((*_HERE.glob("*.py"), *(_HERE.parents[1] / "model").glob("*.py")))
