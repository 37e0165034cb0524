"""Built-in protocols. Each uses only the scripting interface, so each is also an example.

`two_way` and `atpl` build a schedule. The others are scripts whose keyword arguments are their options.
"""

from sim.protocols.access import aloha, tdma
from sim.protocols.broadcast import all_to_all, reference_broadcast
from sim.protocols.flooding import flooding
from sim.protocols.ftsp import ftsp
from sim.protocols.glossy import glossy
from sim.protocols.gptp import gptp
from sim.protocols.gtsp import gtsp
from sim.protocols.paper import atpl, two_way
from sim.protocols.ptp import ptp
from sim.protocols.pulse_sync import pulse_sync
from sim.protocols.ranging import double_sided, group_ranging, single_sided
from sim.protocols.swarm import swarm_ranging
from sim.protocols.tdoa import beacons, blinks
from sim.protocols.tpsn import tpsn

__all__ = [
    "all_to_all",
    "aloha",
    "atpl",
    "beacons",
    "blinks",
    "double_sided",
    "flooding",
    "ftsp",
    "glossy",
    "gptp",
    "group_ranging",
    "gtsp",
    "ptp",
    "pulse_sync",
    "reference_broadcast",
    "single_sided",
    "swarm_ranging",
    "tdma",
    "tpsn",
    "two_way",
]
