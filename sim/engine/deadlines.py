"""How close one node has come to missing its deadlines."""

from sim.time import NEVER


class Deadlines:
    """`send` and `timeout` are the least femtoseconds that were to spare, and `late` counts the sends with too few.

    `switches` are the true times at which its receiver went off and on in turn, if they are kept. A switch is
    `prompted` if a message reached the script at that very time. `acquisitions` has, by id, those of its own frames
    that differ from the channel's.
    """

    def __init__(self, keeps_switches: bool) -> None:
        self.send = self.timeout = NEVER
        self.late = self.failed = 0
        self.delivered_at = -1
        self.switches: list[int] = []
        self.prompted: list[bool] = []
        self.acquisitions: dict[int, int] = {}
        self._keeps_switches = keeps_switches

    def switch(self, time: int) -> None:
        if self._keeps_switches:
            self.switches.append(time)
            self.prompted.append(time == self.delivered_at)

    def note_acquisition(self, message: int, acquisition: int) -> None:
        if self._keeps_switches:
            self.acquisitions[message] = acquisition
