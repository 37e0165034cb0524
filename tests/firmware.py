"""Building firmware for tests, and driving a chip from a script with no compiler."""

from pathlib import Path

from sim import Channel, Clock, Firmware, build_firmware, simulate
from sim.firmware.board import CHIPS
from sim.firmware.chips.chip import Identity
from sim.firmware.chips.registers import IMAGE_SIZE
from sim.firmware.chips.units import ticks_at
from tests.helpers import pair, program

EXAMPLE = Path(__file__).parents[1] / "scenarios/examples/firmware"
TICK = 1 / 63_897_600_000
UUS = 65_536 * TICK
# The counter is exact, and starts at 0.
EXACT = Clock(tick_rate=63_897_600_000, counter_bits=40, send_granularity=512)


def built(folder, text, name="main.c", chip="dw1000", radio=False, **how):
    """A program from one source, with the example's driver if it needs a `radio`."""
    program("cc")
    folder.mkdir(parents=True, exist_ok=True)
    (source := folder / name).write_text(text, encoding="utf-8")
    return build_firmware([source, *[EXAMPLE / "radio.c"] * radio], folder / source.stem, chip, **how)


def printed(path, duration=1.0, other=None, **keys):
    """The lines of a program on the tag, with their true times."""
    scripts = {"a": Firmware(path, **keys.pop("board", {}))} | ({"b": other} if other else {})
    console = simulate(pair(), scripts, duration, **keys).console
    return list(zip(console["true_time"], console["line"], strict=True))


# The registers' files and offsets, written out from the user manuals.
REGISTERS = {
    "dw1000": {
        **{"DEV_ID": (0, 0), "EUI": (1, 0), "PANADR": (3, 0), "SYS_CFG": (4, 0), "TIME": (6, 1), "TX_FCTRL": (8, 0)},
        **{"TX_BUFFER": (9, 0), "DX_TIME": (0x0A, 1), "RX_FWTO": (0x0C, 0), "SYS_CTRL": (0x0D, 0), "MASK": (0x0E, 0)},
        **{"STATUS": (0x0F, 0), "RX_FINFO": (0x10, 0), "RX_BUFFER": (0x11, 0), "RX_TIME": (0x15, 0)},
        **{"TX_TIME": (0x17, 0), "TX_ANTD": (0x18, 0), "ACK_RESP": (0x1A, 0), "CHAN_CTRL": (0x1F, 0)},
        **{"SFD_TOC": (0x27, 0x20), "PRE_TOC": (0x27, 0x24), "CAR_INT": (0x27, 0x28), "RX_ANTD": (0x2E, 0x1804)},
        **{"EVC_CTRL": (0x2F, 0), "EVC_FCG": (0x2F, 8), "TX_POWER": (0x1E, 0), "ACC_MEM": (0x25, 0)},
    },
    "dw3000": {
        **{"DEV_ID": (0, 0), "EUI": (0, 4), "PANADR": (0, 0x0C), "SYS_CFG": (0, 0x10), "TIME": (0, 0x1C)},
        **{"TX_FCTRL": (0, 0x24), "DX_TIME": (0, 0x2C), "RX_FWTO": (0, 0x34), "MASK": (0, 0x3C), "STATUS": (0, 0x44)},
        **{"RX_FINFO": (0, 0x4C), "RX_TIME": (0, 0x64), "TX_TIME": (0, 0x74), "TX_ANTD": (1, 4), "ACK_RESP": (1, 8)},
        **{"CHAN_CTRL": (1, 0x14), "SFD_TOC": (6, 2), "PRE_TOC": (6, 4), "CAR_INT": (6, 0x29), "RX_ANTD": (0x0E, 0)},
        **{"RX_BUFFER": (0x12, 0), "TX_BUFFER": (0x14, 0), "EVC_CTRL": (0x0F, 0), "EVC_FCG": (0x0F, 8)},
        **{"TX_POWER": (1, 0x0C), "ACC_MEM": (0x15, 0)},
    },
}
COMMANDS = {
    "dw1000": {"off": 0x40, "tx": 0x02, "tx_later": 0x06, "tx_rx": 0x82, "rx": 0x100, "rx_later": 0x300},
    "dw3000": {"off": 0, "tx": 1, "tx_later": 3, "tx_rx": 0x0C, "rx": 2, "rx_later": 4},
}
SETTINGS = {
    "dw1000": {"usual": 0x1200, "timeout": 1 << 28, "filter": 0x19, "ack": 1 << 30, "again": 1 << 29, "one": 1 << 12},
    "dw3000": {"usual": 0x188, "timeout": 0x200, "filter": 1, "ack": 0x800, "again": 0x400, "one": 8},
}
ANTENNA = {"dw1000": 16436, "dw3000": 16385}
TXFRS, RXPHE, RXFCG, RXFCE, RXRFTO, RXOVRR, RXPTO = (1 << bit for bit in (7, 12, 14, 15, 17, 20, 21))
SFDTO, HPDWARN, AFFREJ = 1 << 26, 1 << 27, 1 << 29
# At 6.8 Mb/s, with a PRF of 64 MHz and a preamble of 128 symbols, by IEEE 802.15.4.
SYMBOL = 508 / 499.2e6
PREAMBLE = 136 * SYMBOL


def airtime(size):
    """After the marker, for up to 41 bytes with the checksum."""
    return (21 * 512 + (8 * size + 48) * 64) / 499.2e6


class Bus:
    """A driver for scripts, whose transactions take no time. It starts on channel 5 with code 9."""

    def __init__(self, node, name, **identity):
        self.node, self.name = node, name
        self.chip = CHIPS[name](node, bytearray(IMAGE_SIZE), Identity(7, {}, **identity))
        self.set_up()

    def set_up(self):
        if self.name == "dw1000":
            self.put((0x2D, 6), 0x8000, 2)
        self.put("CHAN_CTRL", 0x4A480055 if self.name == "dw1000" else 0x948)
        self.put("SFD_TOC", 129, 2)
        for register in ("TX_ANTD", "RX_ANTD"):
            self.put(register, ANTENNA[self.name], 2)

    def _header(self, register, writes):
        self.chip.now = self.chip.node_time = ticks_at(self.node.now)
        file, offset = REGISTERS[self.name].get(register, register)
        if self.name == "dw3000":
            return (writes << 15 | 0x4000 | file << 9 | offset << 2).to_bytes(2)
        return bytes((writes << 7 | 0x40 | file, 0x80 | offset & 0x7F, offset >> 7))

    def put(self, register, value, size=4):
        self.chip.write(self._header(register, 1) + (value if type(value) is bytes else value.to_bytes(size, "little")))

    def read(self, register, size):
        at = self.chip.read(self._header(register, 0), size).address
        return bytes(size) if at < 0 else bytes(self.chip.registers.image[at : at + size])

    def get(self, register, size=4):
        return int.from_bytes(self.read(register, size), "little")

    def pulse(self, pin, seconds):
        self._header("DEV_ID", 0)
        self.chip.pulse(pin, round(seconds / TICK))

    def command(self, name):
        code = COMMANDS[self.name].get(name, name)
        if self.name == "dw1000":
            return self.put("SYS_CTRL", code)
        self._header("DEV_ID", 0)
        self.chip.write(bytes([0x81 | code << 1]))

    def configure(self, *names, without=None):
        bits = SETTINGS[self.name]
        self.put("SYS_CFG", (bits["usual"] | sum(bits[name] for name in names)) & ~bits.get(without, 0))
        if "filter" in names and self.name == "dw3000":
            self.put((0, 0x14), 0b0110, 2)

    def load(self, frame):
        self.put("TX_BUFFER", frame)
        self.put("TX_FCTRL", (0x16C000 if self.name == "dw1000" else 0x5C00) | len(frame) + 2)

    def send(self, frame, command="tx"):
        self.load(frame)
        self.command(command)

    @property
    def frame(self):
        return self.read("RX_BUFFER", (self.get("RX_FINFO") & 0x7F) - 2)

    def wait(self, bits, step=1e-6):
        """Poll for some bits of the status. Gives those that came, and clears them."""
        while not (found := self.get("STATUS") & bits):
            yield self.node.sleep(step)
        self.put("STATUS", found)
        return found


def on_chips(name, tag, anchor=None, duration=0.003, other=None, graph=None, **keys):
    """Run two scripts that each take a `Bus`. Every one that has checks must reach its end."""
    ended = []

    def wired(script, chip):
        def run(node):
            yield from script(Bus(node, chip)) or ()
            ended.append(script)

        return run

    scripts = {"a": wired(tag, name)} | ({"b": wired(anchor, other or name)} if anchor else {})
    keys = {"clock": EXACT, "channel": Channel(collisions=True)} | keys
    run = simulate(graph or pair(), scripts | keys.pop("more", {}), duration, **keys)
    assert len(ended) == len(scripts)
    return run
