"""Built-in protocols. Each uses only the scripting interface, so each is also an example.

`two_way` and `atpl` build a schedule. The others are scripts whose keyword arguments are their options.
"""

from sim.protocols.broadcast import all_to_all, reference_broadcast
from sim.protocols.flooding import flooding
from sim.protocols.paper import atpl, two_way
from sim.protocols.ptp import ptp
from sim.protocols.ranging import double_sided, group_ranging, single_sided
from sim.protocols.tdoa import beacons, blinks

__all__ = [
    "all_to_all",
    "atpl",
    "beacons",
    "blinks",
    "double_sided",
    "flooding",
    "group_ranging",
    "ptp",
    "reference_broadcast",
    "single_sided",
    "two_way",
]
