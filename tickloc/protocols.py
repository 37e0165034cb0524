"""Another name for `sim.protocols`."""

import sys
from typing import TYPE_CHECKING

from tickloc._packages import ours

if TYPE_CHECKING:
    from sim.protocols import *  # noqa: F403

sys.modules[__name__] = ours("sim.protocols")
