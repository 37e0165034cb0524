"""The DW1000."""

from collections.abc import Callable
from functools import cache
from mmap import mmap

from sim.firmware.chips import dw1000_registers as r
from sim.firmware.chips import mac, signal, status
from sim.firmware.chips.chip import SLEEP_COUNT_PERIODS, Chip, Identity, Sleep, pins_of
from sim.firmware.chips.frames import PREAMBLES, Format, Frame, Mode, Reception, frame_information
from sim.firmware.chips.transceiver import Listening, State
from sim.firmware.chips.units import COARSE, COUNTER, UWB_MICROSECOND, ticks
from sim.scripting.node import Node

_RATES = (110e3, 850e3, 6.8e6, 6.8e6)
_SLOWEST = _RATES[0]
# In double buffering, each buffer has these bits of the status to itself.
_BUFFERED = status.LDEDONE | status.RXDFR | status.RXFCG | status.RXFCE
_STATES = {State.IDLE: 1, State.STARTING: 3, State.SENDING: 4, State.RECEIVING: 5}
# Where the first path lies in the accumulator, in taps.
_FIRST_PATH = 745
# The hertz in a step of the carrier integrator, at 110 kb/s and above it.
_CARRIER_STEPS = {True: 998.4e6 / 2**31, False: 998.4e6 / 2**28}
_TRACKING_INTERVALS = {16e6: 0x01F00000, 64e6: 0x01FC0000}
_LOW_POWER_RATE, _HALF_CRYSTAL_RATE = 12e3, 19.2e6
# Where the always-on memory has the count of the one in a period of the other.
_CALIBRATION = dict(enumerate(round(_HALF_CRYSTAL_RATE / _LOW_POWER_RATE).to_bytes(2, "little"), 117))
_OTP_VOLTAGE, _OTP_TEMPERATURE = 8, 9
_RESET_BITS, _ALL_BUT_THE_RECEIVER = 0xF0000000, 0xE0000000


class DW1000(Chip):
    layout = r.LAYOUT
    status_register, mask_register, transmit_buffer = r.SYS_STATUS, r.SYS_MASK, r.TX_BUFFER
    event_control, event_counters = r.EVC_CTRL, r.EVC_COUNTS
    first_status = status.CPLOCK | status.SLP2INIT
    fixed_status = status.HPDWARN | status.RXOVRR | r.HSRBP | r.ICRBP
    antenna_delay, shortest_frame, waking_time = 16436, ticks(100e-6), ticks(3e-3)

    def __init__(self, node: Node, image: mmap | bytearray, identity: Identity) -> None:
        super().__init__(node, image, identity)
        self.otp |= {_OTP_VOLTAGE: r.USUAL_VOLTAGE, _OTP_TEMPERATURE: r.USUAL_TEMPERATURE}
        self.registers.on_write |= {
            r.SYS_CTRL: self._command,
            r.OTP_CTRL: self._control_otp,
            r.AON_CTRL: self._control_sleep,
            r.PMSC_CTRL0: self._control_reset,
        }
        self.registers.on_read |= dict.fromkeys((r.SYS_TIME, r.SYS_STATE), self.show_time)
        self.registers.on_read |= {r.DRX_CAR_INT: self._show_carrier, r.RX_TTCKO: self._show_tracking}
        self.keep_fixed(r.TX_POWER, "a change of transmit power")
        self.keep_fixed(r.FS_XTALT, "a change of the crystal's trim")

    def addressed(self, transaction: bytes) -> tuple[int, int, int]:
        if not (first := transaction[0] if transaction else 0) & 0x40:
            return first & 0x3F, 0, 1
        second, third = transaction[1:3].ljust(2, b"\0")
        return (first & 0x3F, second & 0x7F | third << 7, 3) if second & 0x80 else (first & 0x3F, second, 2)

    def starts_frame(self, transaction: bytes) -> bool:
        file, offset, start = self.addressed(transaction)
        is_command = self.layout.starts[file] + offset == r.SYS_CTRL.at
        return is_command and start < len(transaction) and bool(transaction[start] & r.TXSTRT)

    def begin(self) -> None:
        self._has_microcode = self._suppresses_checksum = False
        # The frames that the program has not released, with their status bits; the one that it sees; and the latest.
        self._buffers: list[tuple[Reception, int] | None] = [None, None]
        self._shown: Reception | None = None
        self._latest: Reception | None = None
        self.registers[r.EUI] = self.registers[r.EUI] or self.eui

    def show_time(self) -> None:
        self.registers[r.SYS_TIME] = self.counter(self.now) & -COARSE
        self.registers[r.SYS_STATE] = _STATES[self.transceiver.state] << 16

    def _command(self, bits: int) -> None:
        if bits & r.HRBPT:
            self._swap_buffers()
        if bits & r.TRXOFF:
            self.transceiver.turn_off()
            self.clear(r.TXPUTE)
        elif bits & r.TXSTRT:
            self._start_frame(bits)
        elif bits & r.RXENAB:
            self.transceiver.receive(self.registers[r.DX_TIME] if bits & r.RXDLYE else None)

    def _start_frame(self, bits: int) -> None:
        state, then_receive = self.transceiver.state, bool(bits & (r.WAIT4RESP | r.RXENAB))
        if state is not State.SENDING:
            self._suppresses_checksum = bool(bits & r.SFCST)
        if state in (State.IDLE, State.SENDING) or bits & r.TXDLYS:
            self.transmit(self.registers[r.DX_TIME] if bits & r.TXDLYS else None, then_receive, "TXSTRT in SYS_CTRL")
            return
        # Decawave's example of clear channel assessment relies on this.
        self.transceiver.send_after_receiving(then_receive)
        if not self.transceiver.has_timeout:
            self.node.warn("a frame (TXSTRT in SYS_CTRL) waits until the receiver gets one; turn that off first")

    def _control_otp(self, bits: int) -> None:
        self._has_microcode |= bool(bits & r.LDELOAD)
        if bits & r.OTPREAD:
            self.registers[r.OTP_RDAT] = self.otp.get(self.registers[r.OTP_ADDR], 0)

    def _control_reset(self, _: int) -> None:
        released = self.registers[r.PMSC_CTRL0] & _RESET_BITS
        if not released:
            self.reset()
        elif released == _ALL_BUT_THE_RECEIVER and self.transceiver.state is not State.SENDING:
            self.transceiver.turn_off()

    # Sending

    def _format(self) -> Format:
        registers = self.registers
        settings = registers[r.TX_FCTRL] & 0x3FE000, registers[r.CHAN_CTRL], registers[r.SFD_LENGTH]
        return _sending_format(*settings, bool(registers[r.SYS_CFG] & r.PHR_MODE))

    def outgoing(self) -> Frame:
        control, form = self.registers[r.TX_FCTRL], self._format()
        size = control & (0x3FF if form.has_long_header else 0x7F)
        return self.buffered_frame(form, control >> 22 & 0x3FF, size, self._suppresses_checksum)

    def acknowledgement(self, reception: Reception) -> tuple[Frame, int] | None:
        settings = self.registers[r.SYS_CFG]
        if not (settings & r.AUTOACK and mac.wants_ack(reception.data)):
            return None
        frame = Frame(mac.ack_of(reception.data, bool(settings & r.AACKPEND)))
        frame.format = self._format()._replace(bit_rate=reception.format.bit_rate, preamble=reception.format.preamble)
        return frame, self.registers[r.ACK_RESP_T] >> 24

    def response_wait(self) -> int:
        return (self.registers[r.ACK_RESP_T] & 0xFFFFF) * UWB_MICROSECOND

    def on_powering_up(self) -> bool:
        self.signal(r.TXPUTE)
        return True

    def stamp_sent(self, frame: Frame, counter: int) -> None:
        self.registers[r.TX_TIME] = counter << 40 | (counter + self.registers[r.TX_ANTD]) % COUNTER
        self.clear(r.TXPUTE)

    # Receiving

    def listening(self) -> Listening:
        registers = self.registers
        settings = registers[r.SYS_CFG]
        if self.mask and not settings & r.HIRQ_POL:
            registers.lacking(r.SYS_CFG.name, "an interrupt line that is active low")
        return Listening(
            _receiving_mode(registers[r.CHAN_CTRL], registers[r.SFD_LENGTH], bool(settings & r.RXM110K)),
            8 << (registers[r.DRX_TUNE2] >> 25 & 3),
            registers[r.DRX_SFDTOC],
            registers[r.DRX_PRETOC],
            registers[r.RX_FWTO] * UWB_MICROSECOND if settings & r.RXWTOE else 0,
            bool(settings & r.PHR_MODE),
            bool(settings & r.RXAUTR),
            not settings & r.DIS_DRXB,
            not settings & r.DIS_FCE,
            self._filter(settings) if settings & r.FFEN else None,
        )

    def _filter(self, settings: int) -> mac.Filter:
        reserved = 0xF0 * bool(settings & r.FFAR) | 0x10 * bool(settings & r.FFA4) | 0x20 * bool(settings & r.FFA5)
        address, types = self.registers.bytes_of(r.PANADR), settings >> 2 & 0x0F | reserved
        return mac.Filter(types, bool(settings & r.FFBC), address[2:], address[:2], self.registers.bytes_of(r.EUI))

    @property
    def _is_double_buffered(self) -> bool:
        return not self.registers[r.SYS_CFG] & r.DIS_DRXB

    def on_receiver_enable(self) -> None:
        self.clear(status.RECEIVER_EVENTS & ~_BUFFERED if self._is_double_buffered else status.RECEIVER_EVENTS)

    def store(self, reception: Reception, bits: int) -> bool:
        self._latest = reception
        if self._is_double_buffered and bits & status.RXFCG:
            filled = bool(self.status & r.ICRBP)
            if self._buffers[filled]:
                self.signal(status.RXOVRR)
                return False
            self._buffers[filled] = reception, bits & _BUFFERED
            self.set_status(self.status ^ r.ICRBP)
            if filled != bool(self.status & r.HSRBP):
                self.count(bits & _BUFFERED)
                self.signal(bits & ~_BUFFERED)
                return True
        self._show(reception)
        self.signal(bits)
        return True

    def _swap_buffers(self) -> None:
        released = bool(self.status & r.HSRBP)
        self._buffers[released] = None
        if not self._is_double_buffered:
            return self.set_status(self.status ^ r.HSRBP)
        self.set_status((self.status ^ r.HSRBP) & ~(_BUFFERED | status.RXOVRR))
        if waiting := self._buffers[not released]:
            self._show(waiting[0])
            self.set_status(self.status | waiting[1])

    def _show(self, reception: Reception) -> None:
        registers, form, level = self.registers, reception.format, reception.message.rssi
        stamp = reception.stamp - registers[r.LDE_RXANTD]
        if level is None:
            level = signal.unbiased_level(form.mode)
        elif self.identity.range_bias:
            stamp += signal.range_bias(form.mode, level)
        if not (self._has_microcode and registers[r.PMSC_CTRL1] & r.LDERUNE):
            stamp = 0
            if registers[r.PMSC_CTRL1] & r.LDERUNE:
                self.node.warn("receive stamps are 0, since the LDE microcode was not loaded (LDELOAD in OTP_CTRL)")
        count, power, amplitude, _ = signal.dw1000_diagnostics(form.mode.prf, level, reception.symbols)
        self._shown = reception
        registers.fill(r.RX_BUFFER, reception.data)
        registers[r.RX_FINFO] = frame_information(reception, count) | _RATES.index(form.bit_rate) << 13
        registers[r.RX_FQUAL] = power << 48 | amplitude << 32 | amplitude << 16 | r.NOISE
        first_path = amplitude << 16 | _FIRST_PATH << 6
        registers[r.RX_TIME] = (reception.stamp & -COARSE) << 72 | first_path << 40 | stamp % COUNTER
        registers[r.RX_TTCKI] = _TRACKING_INTERVALS[form.mode.prf]
        registers[r.LDE_PEAK] = amplitude << 16 | _FIRST_PATH + 1
        registers[r.RXPACC_NOSAT] = reception.symbols

    def _show_carrier(self) -> None:
        """This register is not double-buffered."""
        if own := self._latest:
            hertz = (own.message.rate_offset or 0.0) * own.format.mode.carrier
            self.registers[r.DRX_CAR_INT] = round(-hertz / _CARRIER_STEPS[own.format.bit_rate == _SLOWEST]) & 0x1FFFFF

    def _show_tracking(self) -> None:
        if own := self._shown:
            self.registers[r.RX_TTCKO] = round((own.message.rate_offset or 0.0) * self.registers[r.RX_TTCKI]) & 0x7FFFF

    # Sleep

    def _control_sleep(self, bits: int) -> None:
        if bits & r.DCA_READ:
            self.registers[r.AON_RDAT] = _CALIBRATION.get(self.registers[r.AON_ADDR], 0)
        if bits & (r.SAVE | r.UPL_CFG):
            self.fall_asleep()

    def sleeps_after_sending(self) -> bool:
        return bool(self.registers[r.PMSC_CTRL1] & r.ATXSLP)

    def sleep_settings(self) -> Sleep | None:
        settings = self.registers[r.AON_CFG0]
        if not settings & r.SLEEP_EN:
            return None
        is_timed = settings & r.WAKE_CNT and self.registers[r.AON_CFG1] & r.SLEEP_CEN
        span = ticks((settings >> 16) * SLEEP_COUNT_PERIODS / _LOW_POWER_RATE) if is_timed else None
        return Sleep(pins_of(settings & r.WAKE_SPI, settings & r.WAKE_PIN), span)

    def waking(self) -> tuple[bool, Callable[[], None]]:
        registers = self.registers
        on_waking, settings = registers[r.AON_WCFG], registers[r.AON_CFG0]

        def finish() -> None:
            registers[r.AON_WCFG] = on_waking
            registers[r.AON_CFG0] = settings if on_waking & r.PRES_SLEEP else settings & ~r.SLEEP_EN
            # A fault of the chip, which its manual tells of.
            registers[r.TX_ANTD] = registers[r.LDE_RXANTD] >> 8
            self._has_microcode = bool(on_waking & r.ONW_LLDE)
            if on_waking & r.ONW_RX:
                self.transceiver.receive()

        return bool(on_waking & r.ONW_LDC), finish


def _mode(channel: int, prf: int, code: int, control: int, is_users: int, length: int, is_slowest: bool) -> Mode:
    sfd = "Decawave" if control & r.DWSFD else "user's" if is_users else "standard"
    symbols = 64 if is_slowest else 8 if sfd == "standard" else min(max(length, 8), 16)
    return Mode(channel & 15, 64e6 if prf & 3 == 2 else 16e6, code & 31, sfd, symbols)


@cache
def _receiving_mode(control: int, sfd_length: int, is_slowest: bool) -> Mode:
    return _mode(control >> 4, control >> 18, control >> 27, control, control & r.RNSSFD, sfd_length, is_slowest)


@cache
def _sending_format(frame: int, control: int, sfd_length: int, has_long_header: bool) -> Format:
    rate = _RATES[frame >> 13 & 3]
    mode = _mode(control, frame >> 16, control >> 22, control, control & r.TNSSFD, sfd_length, rate == _SLOWEST)
    return Format(mode, rate, PREAMBLES.get(frame >> 18 & 15, 128), bool(frame & 0x8000), has_long_header)
