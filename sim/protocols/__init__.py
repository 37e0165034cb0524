"""Built-in protocols. Each uses only the scripting interface, so each is also an example.

`two_way` and `atpl` build a schedule. The others are scripts whose keyword arguments are their options.
"""

from typing import TYPE_CHECKING

from sim.protocols.access import aloha as aloha
from sim.protocols.access import tdma as tdma
from sim.protocols.broadcast import all_to_all as all_to_all
from sim.protocols.broadcast import reference_broadcast as reference_broadcast
from sim.protocols.flooding import flooding as flooding
from sim.protocols.ftsp import ftsp as ftsp
from sim.protocols.glossy import glossy as glossy
from sim.protocols.gptp import gptp as gptp
from sim.protocols.gtsp import gtsp as gtsp
from sim.protocols.paper import atpl as atpl
from sim.protocols.paper import two_way as two_way
from sim.protocols.ptp import ptp as ptp
from sim.protocols.pulse_sync import pulse_sync as pulse_sync
from sim.protocols.ranging import double_sided as double_sided
from sim.protocols.ranging import group_ranging as group_ranging
from sim.protocols.ranging import single_sided as single_sided
from sim.protocols.swarm import swarm_ranging as swarm_ranging
from sim.protocols.tdoa import beacons as beacons
from sim.protocols.tdoa import blinks as blinks
from sim.protocols.tpsn import tpsn as tpsn

BY_NAME = {name: value for name, value in sorted(globals().items()) if callable(value)}

if not TYPE_CHECKING:
    __all__ = list(BY_NAME)
