"""The DW3000."""

import struct
from collections.abc import Callable
from functools import cache
from mmap import mmap

from sim.firmware.chips import dw3000_registers as r
from sim.firmware.chips import mac, signal, status
from sim.firmware.chips.chip import SLEEP_COUNT_PERIODS, Chip, Identity, Sleep, pins_of
from sim.firmware.chips.frames import NO_DATA, PREAMBLES, Format, Frame, Mode, Reception, frame_information
from sim.firmware.chips.registers import Reading
from sim.firmware.chips.transceiver import Listening, State
from sim.firmware.chips.units import COARSE, COUNTER, UWB_MICROSECOND, ticks
from sim.scripting.node import Node

_SFDS = (("standard", 8), ("Decawave", 8), ("Decawave", 16), ("802.15.4z", 8))
_CHUNKS = (8, 16, 32, 4)
_LAST_CODE_AT_16_MHZ = 8
_STATES = {State.IDLE: 0x030000, State.SENDING: 0x0D0001, State.STARTING: 0x120000, State.RECEIVING: 0x120500}
# What SYS_STATE shows when a delayed frame came too late to power up for, and will never leave.
_STUCK = 0x0D0000
# Each bit of FINT_STAT stands for these of the status.
_GROUPS = (
    status.SENT,
    status.AAT | r.CCA_FAIL,
    r.CPERR,
    status.RXDFR | status.RXFCG,
    status.RXFCE | status.RXRFSL | status.RXPHE | status.AFFREJ | status.RXSFDTO | status.RXOVRR,
    status.RXRFTO | status.RXPTO,
    r.SPIRDY | r.RCINIT,
    r.CMD_ERR,
)
# A buffer's bits in RDB_STATUS for a good frame: its checksum, its end and its stamp.
_BUFFER_FULL = 0b0111
_FIRST_PATH = 740
_CARRIER_STEP, _CLOCK_OFFSET_STEP = 998.4e6 / 2**28, 2.0**-26
# Where the clock offset lies in CIA_IF and in a DB_DIAG.
_OFFSET_IN_RESULTS, _OFFSET_IN_DIAG = 0x20, 0x0C
# Three stamps, and then from IP_DIAG_0 on: the peak, the power, three amplitudes, the first path and the count.
_RESULTS = struct.Struct("<3Q16x5I12xI12xI")
# RX_FINFO, RX_TIME, the count, three stamps, and the same from IP_DIAG_0 on.
_DIAG = struct.Struct("<IQ16xI3Q4x5I12xI")
_LOW_POWER_RATE, _CRYSTAL_RATE = 20e3, 38.4e6
# Places in the always-on memory: of the sleep count, and of the crystal's periods in one of the low-power oscillator.
_SLEEP_COUNT = 0x102
_CALIBRATION = dict(enumerate(round(_CRYSTAL_RATE / _LOW_POWER_RATE).to_bytes(2, "little"), 0x10E))
_LONG_HEADER, _FAST_COMMAND = 0x40, 0x01
# The bytes in each of the two masks of a masked write, by the header's last two bits.
_MASK_SIZES = (0, 1, 2, 4)
_WORD = 0xFFFFFFFF


class DW3000(Chip):
    layout = r.LAYOUT
    status_register, mask_register, transmit_buffer = r.SYS_STATUS, r.SYS_ENABLE, r.TX_BUFFER
    event_control, event_counters = r.EVC_CTRL, r.EVC_COUNTS
    first_status, fixed_status = r.SPIRDY | r.RCINIT, status.HPDWARN
    antenna_delay, shortest_frame, waking_time = 16385, ticks(50e-6), ticks(1e-3)

    def __init__(self, node: Node, image: mmap | bytearray, identity: Identity) -> None:
        super().__init__(node, image, identity)
        self._always_on = dict(_CALIBRATION)
        self.registers.on_write |= {
            r.RDB_STATUS: self._clear_buffer_status,
            r.STS_CTRL: self._load_sts,
            r.OTP_CFG: self._control_otp,
            r.AON_CTRL: self._control_sleep,
            r.SOFT_RST: self._control_reset,
            r.SEQ_CTRL: lambda bits: self.signal(status.CPLOCK * bool(bits & r.AINIT2IDLE)),
        }
        self.registers.on_read |= dict.fromkeys((r.SYS_TIME, r.SYS_STATE), self.show_time)
        self.registers.on_read |= dict.fromkeys((r.DRX_CAR_INT, r.CIA_RESULTS, *r.DB_DIAGS), self._show_rates)
        self.registers.on_read[r.FINT_STAT] = self._show_groups
        self.keep_fixed(r.TX_POWER, "a change of transmit power")
        self.keep_fixed(r.XTAL, "a change of the crystal's trim")

    def addressed(self, transaction: bytes) -> tuple[int, int, int]:
        file, offset, start = _header(transaction[:2])
        if pointer := r.POINTERS.get(file):
            file, offset = self.registers[pointer[0]] & 0x1F, (self.registers[pointer[1]] & 0x7FFF) + offset
        return file, offset, start

    def starts_frame(self, transaction: bytes) -> bool:
        return _is_command(transaction) and transaction[0] >> 1 & 0x1F not in r.CMDS_RX

    def read(self, header: bytes, size: int) -> Reading:
        reading = super().read(header, size)
        # The same header leads elsewhere once the pointer is moved, so it counts as worked out each time.
        return reading._replace(updates=(*reading.updates, self._show_groups)) if self.is_indirect(header) else reading

    def is_indirect(self, header: bytes) -> bool:
        return bool(header) and header[0] >> 1 & 0x1F in r.POINTERS

    def write(self, transaction: bytes) -> None:
        if not (self.is_awake and transaction):
            return
        has_checksum = self.registers.image[r.SYS_CFG.at] & r.SPI_CRC
        if _is_command(transaction):
            if len(transaction) > 1 + bool(has_checksum):
                return self.node.warn(f"a transaction that begins with 0x{transaction[0]:02X} is not one of a DW3000's")
            return self._command(transaction[0] >> 1 & 0x1F)
        file, offset, start = self.addressed(transaction)
        data = transaction[start:-1] if has_checksum else transaction[start:]
        if data and start == 2 and (size := _MASK_SIZES[transaction[1] & 3]):
            at = self.layout.starts[file] + offset
            parts = zip(self.registers.image[at : at + size], data[:size], data[size:], strict=False)
            data = bytes(old & kept | added for old, kept, added in parts)
        self.registers.write(file, offset, data)

    def begin(self) -> None:
        # The frames that the program has not released, the buffer that it reads, and the one that is filled next.
        self._buffers: list[Reception | None] = [None, None]
        self._read_buffer = self._filled_buffer = 0
        self._latest: Reception | None = None
        self._is_stuck = False
        self._load_sts(1)
        self.registers[r.EUI] = self.registers[r.EUI] or self.eui

    def show_time(self) -> None:
        state = self.transceiver.state
        self.registers[r.SYS_TIME] = (self.counter(self.now) & -COARSE) >> 8
        self.registers[r.SYS_STATE] = _STUCK if self._is_stuck and state is State.SENDING else _STATES[state]

    def _show_groups(self) -> None:
        enabled = self.status & self.mask
        self.registers[r.FINT_STAT] = sum(1 << place for place, bits in enumerate(_GROUPS) if enabled & bits)

    def _command(self, code: int) -> None:
        if code == r.CMD_TXRXOFF:
            self.transceiver.turn_off()
            self.clear(status.SENT | status.AAT | status.RECEIVER_EVENTS | status.AFFREJ)
        elif code in r.CMDS_RX:
            self.transceiver.receive(self._start_of(r.CMDS_RX[code]))
        elif (start := r.CMDS_TX.get(code, r.CMDS_TX_W4R.get(code))) is not None:
            self._is_stuck &= self.transceiver.state is State.SENDING
            if start == r.IF_CLEAR and self.transceiver.state is State.IDLE and self.transceiver.is_channel_busy():
                self.signal(r.CCA_FAIL)
            elif not self.transmit(self._start_of(start), code in r.CMDS_TX_W4R, f"fast command 0x{code:02X}"):
                self.signal(r.CMD_ERR)
        elif code == r.CMD_CLR_IRQS:
            self.clear(~self.fixed_status)
        elif code == r.CMD_DB_TOGGLE:
            self._swap_buffers()
        else:
            self.registers.lacking(f"fast command 0x{code:02X}", "a reserved command")

    def _start_of(self, start: int) -> int | None:
        if start in (r.NOW, r.IF_CLEAR):
            return None
        registers = self.registers
        origins = {r.TX_STAMP: registers[r.TX_TIME], r.RX_STAMP: registers[r.RX_TIME], r.ZERO: 0}
        return (origins.get(start, registers[r.DREF_TIME] << 8) + (registers[r.DX_TIME] << 8)) % COUNTER

    def _control_otp(self, bits: int) -> None:
        if bits & r.OTP_READ:
            self.registers[r.OTP_RDATA] = self.otp.get(self.registers[r.OTP_ADDR], 0)

    def _control_reset(self, _: int) -> None:
        released = self.registers[r.SOFT_RST] & 0xFF
        if not released:
            self.reset()
        elif released != 0xFF and self.transceiver.state is not State.SENDING:
            self.transceiver.turn_off()

    # The scrambled timestamp sequence

    def _load_sts(self, bits: int) -> None:
        if bits & 1:
            self._sts_iv = self.registers[r.STS_IV]
            self.registers[r.CTR_DBG] = self._sts_iv

    def _sts_seed(self) -> object:
        """Two sequences are the same if these are. The sequence itself is not worked out."""
        return r.CP_SDC if self.registers[r.SYS_CFG] & r.CP_SDC else (self.registers[r.STS_KEY], self._sts_iv)

    def _advance_sts(self, mode: Mode) -> None:
        """Each value of the counter gives 128 pulses, which fill two blocks."""
        if mode.sts:
            self._sts_iv = self._sts_iv & ~_WORD | (self._sts_iv + mode.sts_length // 2) & _WORD
            self.registers[r.CTR_DBG] = self._sts_iv

    # Sending

    def _format(self) -> Format:
        registers = self.registers
        settings, control = registers[r.SYS_CFG], registers[r.CHAN_CTRL]
        mode = _mode(control & 7, control >> 3 & 31, settings >> 12 & 3, registers[r.STS_CFG] & 0xFF)
        return _format(mode, registers[r.TX_FCTRL] & 0xFF00_0000_FC00, settings & (r.PHR_MODE | r.PHR_6M8))

    def _with_sts(self, frame: Frame) -> Frame:
        frame.sts_seed = self._sts_seed() if frame.format.mode.sts else None
        return frame

    def outgoing(self) -> Frame:
        control, form = self.registers[r.TX_FCTRL], self._format()
        size = 0 if form.mode.sts == NO_DATA else control & (0x3FF if form.has_long_header else 0x7F)
        # A fault of the chip, which drivers allow for: an offset beyond 127 is taken as 128 less.
        offset = stated - 128 if (stated := control >> 16 & 0x3FF) > 127 else stated
        return self._with_sts(self.buffered_frame(form, offset, size, bool(self.registers[r.SYS_CFG] & r.DIS_FCS_TX)))

    def acknowledgement(self, reception: Reception) -> tuple[Frame, int] | None:
        if not (self.registers[r.SYS_CFG] & r.AUTO_ACK and mac.wants_ack(reception.data)):
            return None
        frame = Frame(mac.ack_of(reception.data, is_pending=False))
        frame.format = self._format()._replace(bit_rate=reception.format.bit_rate)
        return self._with_sts(frame), self.registers[r.ACK_RESP_T] >> 24

    def response_wait(self) -> int:
        return (self.registers[r.ACK_RESP_T] & 0xFFFFF) * UWB_MICROSECOND

    def on_powering_up(self) -> bool:
        self._is_stuck = True
        return False

    def stamp_sent(self, frame: Frame, counter: int) -> None:
        self.registers[r.TX_TIME] = counter + self.registers[r.TX_ANTD]
        self.registers[r.TX_RAWST] = counter >> 8
        self._advance_sts(frame.format.mode)

    # Receiving

    def listening(self) -> Listening:
        registers = self.registers
        settings, control = registers[r.SYS_CFG], registers[r.CHAN_CTRL]
        return Listening(
            _mode(control & 7, control >> 8 & 31, settings >> 12 & 3, registers[r.STS_CFG] & 0xFF),
            _CHUNKS[registers[r.DTUNE0] & 3],
            registers[r.RX_SFD_TOC],
            registers[r.PRE_TOC],
            (registers[r.RX_FWTO] & 0xFFFFF) * UWB_MICROSECOND if settings & r.RXWTOE else 0,
            bool(settings & r.PHR_MODE),
            bool(settings & r.RXAUTR),
            not settings & r.DIS_DRXB,
            not settings & r.DIS_FCE,
            self._filter() if settings & r.FFEN else None,
        )

    def _filter(self) -> mac.Filter:
        rules = self.registers[r.FF_CFG]
        address = self.registers.bytes_of(r.PANADR)
        return mac.Filter(rules & 0xFF, bool(rules & r.FFBC), address[2:], address[:2], self.registers.bytes_of(r.EUI))

    def on_receiver_enable(self) -> None:
        if self.registers[r.SYS_CFG] & r.DIS_DRXB:
            self.clear(status.RECEIVER_EVENTS | r.CPERR)

    def store(self, reception: Reception, bits: int) -> bool:
        registers, mode = self.registers, reception.format.mode
        is_double_buffered = not registers[r.SYS_CFG] & r.DIS_DRXB
        buffer = self._filled_buffer * is_double_buffered
        if is_double_buffered and self._buffers[buffer]:
            self.signal(status.RXOVRR)
            return False
        if mode.sts:
            # A script's frame has no sequence to be wrong.
            is_same = reception.sts_seed in (None, self._sts_seed())
            registers[r.STS_STS], bits = mode.sts_length * is_same, bits | r.CPERR * (not is_same)
            self._advance_sts(mode)
        if mode.sts == NO_DATA:
            bits &= ~(status.RXFCG | status.RXPHD)
        self._show(reception, buffer)
        if is_double_buffered and not bits & status.RXFCE:
            self._buffers[buffer], self._filled_buffer = reception, 1 - buffer
            registers[r.RDB_STATUS] |= _BUFFER_FULL << 4 * buffer
        self.signal(bits)
        return True

    def _show(self, reception: Reception, buffer: int) -> None:
        registers, form, level = self.registers, reception.format, reception.message.rssi
        level = signal.unbiased_level(form.mode) if level is None else level
        count, power, amplitude, gain_steps = signal.dw3000_diagnostics(form.mode.prf, level, reception.symbols)
        stamp = (reception.stamp - (registers[r.CIA_CONF] & 0xFFFF)) % COUNTER
        information = frame_information(reception, count) | (form.bit_rate == 6.8e6) << 13
        response = ((_FIRST_PATH + 1) << 21 | amplitude, power, *[amplitude] * 3, _FIRST_PATH << 6)
        self._latest = reception
        registers.fill(r.RX_BUFFERS[buffer], reception.data)
        registers.fill(r.CIA_RESULTS, _RESULTS.pack(*[stamp] * 3, *response, count))
        registers.fill(r.DB_DIAGS[buffer], _DIAG.pack(information, stamp, count, *[stamp] * 3, *response))
        registers[r.RX_FINFO], registers[r.DGC_DBG] = information, gain_steps << 28
        registers[r.RX_TIME] = (reception.stamp & -COARSE) >> 8 << 96 | stamp

    def _show_rates(self) -> None:
        if latest := self._latest:
            hertz = (latest.message.rate_offset or 0.0) * latest.format.mode.carrier
            self.registers[r.DRX_CAR_INT] = round(-hertz / _CARRIER_STEP) & 0x1FFFFF
            self.registers.fill(r.CIA_RESULTS, _clock_offset(latest), _OFFSET_IN_RESULTS)
        for register, reception in zip(r.DB_DIAGS, self._buffers, strict=True):
            if reception:
                self.registers.fill(register, _clock_offset(reception), _OFFSET_IN_DIAG)

    def _clear_buffer_status(self, bits: int) -> None:
        self.registers[r.RDB_STATUS] &= ~bits

    def _swap_buffers(self) -> None:
        self._buffers[self._read_buffer], self._read_buffer = None, 1 - self._read_buffer
        if self._buffers[self._read_buffer]:
            self.set_status(self.status | status.HEARD | status.RXFCG)

    # Sleep

    def _control_sleep(self, bits: int) -> None:
        registers = self.registers
        if bits & r.DCA_READ:
            registers[r.AON_RDATA] = self._always_on.get(registers[r.AON_ADDR], 0)
        if bits & r.DCA_WRITE:
            self._always_on[registers[r.AON_ADDR]] = registers[r.AON_WDATA]
        if bits & r.SAVE:
            self.fall_asleep()

    def sleeps_after_sending(self) -> bool:
        return bool(self.registers[r.SEQ_CTRL] & r.ATX2SLP)

    def sleep_settings(self) -> Sleep | None:
        settings = self.registers[r.AON_CFG]
        if not settings & r.SLEEP_EN:
            return None
        count = self._always_on.get(_SLEEP_COUNT, 0) | self._always_on.get(_SLEEP_COUNT + 1, 0) << 8
        span = ticks(count * SLEEP_COUNT_PERIODS / _LOW_POWER_RATE) if settings & r.WAKE_CNT else None
        return Sleep(pins_of(settings & r.WAKE_CSN, settings & r.WAKE_WUP), span)

    def waking(self) -> tuple[bool, Callable[[], None]]:
        registers = self.registers
        on_waking, settings = registers[r.AON_DIG_CFG], registers[r.AON_CFG]

        def finish() -> None:
            registers[r.AON_DIG_CFG] = on_waking
            registers[r.AON_CFG] = settings if settings & r.PRES_SLEEP else settings & ~r.SLEEP_EN
            if on_waking & (r.ONW_GO2IDLE | r.ONW_GO2RX) or registers[r.SEQ_CTRL] & r.AINIT2IDLE:
                self.signal(status.CPLOCK)
            if on_waking & r.ONW_GO2RX:
                self.transceiver.receive()

        return bool(on_waking & r.ONW_AON_DLD), finish


@cache
def _header(start: bytes) -> tuple[int, int, int]:
    first, second = start.ljust(2, b"\0")
    if first & _LONG_HEADER:
        return first >> 1 & 0x1F, (first & 1) << 6 | second >> 2, 2
    return first >> 1 & 0x1F, 0, 1


def _is_command(transaction: bytes) -> bool:
    return bool(transaction) and transaction[0] & (_LONG_HEADER | _FAST_COMMAND) == _FAST_COMMAND


def _clock_offset(reception: Reception) -> bytes:
    steps = round((reception.message.rate_offset or 0.0) / _CLOCK_OFFSET_STEP)
    return (min(max(steps, -0x1000), 0xFFF) & 0x1FFF).to_bytes(2, "little")


@cache
def _mode(control: int, code: int, sts: int, sts_setting: int) -> Mode:
    prf = 16e6 if code <= _LAST_CODE_AT_16_MHZ else 64e6
    return Mode(9 if control & 1 else 5, prf, code, *_SFDS[control >> 1], sts, 8 * (sts_setting + 1) * bool(sts))


@cache
def _format(mode: Mode, control: int, settings: int) -> Format:
    fine, rate = control >> 40, 6.8e6 if control & 0x400 else 850e3
    preamble = 8 * (fine + 1) if fine else PREAMBLES.get(control >> 12 & 15, 64)
    has_fast_header = bool(settings & r.PHR_6M8) and rate == 6.8e6
    return Format(mode, rate, preamble, bool(control & 0x800), bool(settings & r.PHR_MODE), has_fast_header)
