"""The DW1000's registers and bits, under the names of its user manual (version 2.12, chapter 7)."""

from sim.firmware.chips import status
from sim.firmware.chips.registers import Layout, Use

LAYOUT = Layout("DW1000", 64, {0x09: 1024, 0x11: 1024, 0x25: 4096, 0x2E: 0x2810})
_add = LAYOUT.add

DEV_ID = _add("DEV_ID", 0x00, 0, 4, Use.RESULT, 0xDECA0130)
EUI = _add("EUI", 0x01, 0, 8)
PANADR = _add("PANADR", 0x03, 0, 4, default=0xFFFFFFFF)

SYS_CFG = _add(
    "SYS_CFG",
    *(0x04, 0, 4),
    default=0x1200,
    lacking_bits={0x6000: "reception that goes on after an error", 0x8000: "another seed for the checksum"},
)
FFEN, FFBC, FFAR, FFA4, FFA5, HIRQ_POL = 0x01, 0x02, 0x40, 0x80, 0x100, 0x200
DIS_FCE, DIS_DRXB, PHR_MODE, RXM110K = 1 << 11, 1 << 12, 3 << 16, 1 << 22
RXWTOE, RXAUTR, AUTOACK, AACKPEND = (1 << bit for bit in range(28, 32))

SYS_TIME = _add("SYS_TIME", 0x06, 0, 5, Use.RESULT)
TX_FCTRL = _add("TX_FCTRL", 0x08, 0, 5, default=0x0015400C, lacking_bits={0xFF << 32: "a gap between frames"})
TX_BUFFER = _add("TX_BUFFER", 0x09, 0, 1024)
DX_TIME = _add("DX_TIME", 0x0A, 0, 5)
RX_FWTO = _add("RX_FWTO", 0x0C, 0, 2)

SYS_CTRL = _add("SYS_CTRL", 0x0D, 0, 4, Use.COMMAND, lacking_bits={0x08: "a checksum that is added late"})
SFCST, TXSTRT, TXDLYS, TRXOFF, WAIT4RESP, RXENAB, RXDLYE, HRBPT = 0x01, 0x02, 0x04, 0x40, 0x80, 0x100, 0x200, 1 << 24

SYS_MASK = _add("SYS_MASK", 0x0E, 0, 4, lacking_bits={status.MID_FRAME: "an interrupt in the middle of a frame"})
SYS_STATUS = _add("SYS_STATUS", 0x0F, 0, 5, Use.COMMAND)
HSRBP, ICRBP, TXPUTE = 1 << 30, 1 << 31, 1 << 34

RX_FINFO = _add("RX_FINFO", 0x10, 0, 4, Use.RESULT)
RX_BUFFER = _add("RX_BUFFER", 0x11, 0, 1024, Use.RESULT)
RX_FQUAL = _add("RX_FQUAL", 0x12, 0, 8, Use.RESULT)
RX_TTCKI = _add("RX_TTCKI", 0x13, 0, 4, Use.RESULT)
RX_TTCKO = _add("RX_TTCKO", 0x14, 0, 5, Use.RESULT)
RX_TIME = _add("RX_TIME", 0x15, 0, 14, Use.RESULT)
TX_TIME = _add("TX_TIME", 0x17, 0, 10, Use.RESULT)
TX_ANTD = _add("TX_ANTD", 0x18, 0, 2)
SYS_STATE = _add("SYS_STATE", 0x19, 0, 5, Use.RESULT)
ACK_RESP_T = _add("ACK_RESP_T", 0x1A, 0, 4)
_add("RX_SNIFF", 0x1D, 0, 4, lacking_bits={0xFF00: "sniff mode"})
TX_POWER = _add("TX_POWER", 0x1E, 0, 4, default=0x1E080222)

CHAN_CTRL = _add("CHAN_CTRL", 0x1F, 0, 4, default=0x55)
DWSFD, TNSSFD, RNSSFD = 1 << 17, 1 << 20, 1 << 21

SFD_LENGTH = _add("SFD_LENGTH", 0x21, 0, 1)
_add("USR_SFD", 0x21, 1, 40, lacks="an SFD of its own")
_add("AGC_CTRL", 0x23, 0, 0x1E, Use.TUNING)
_add("AGC_STAT1", 0x23, 0x1E, 3, Use.RESULT, lacks="energy detection")
_add("EC_CTRL", 0x24, 0, 4, lacking_bits={0x803: "the external synchronisation pin"})
_add("EC_RXTC", 0x24, 4, 8, Use.RESULT, lacks="the external synchronisation pin")
_add("ACC_MEM", 0x25, 0, 4065, Use.RESULT, lacks="the channel impulse response")
_add("GPIO_MODE", 0x26, 0, 4)
_add("GPIO_CTRL", 0x26, 8, 0x24, lacks="the chip's own pins")

_add("DRX_TUNE", 0x27, 0x02, 6, Use.TUNING)
DRX_TUNE2 = _add("DRX_TUNE2", 0x27, 0x08, 4, default=0x311E0035)
DRX_SFDTOC = _add("DRX_SFDTOC", 0x27, 0x20, 2, default=0x1041)
DRX_PRETOC = _add("DRX_PRETOC", 0x27, 0x24, 2)
_add("DRX_TUNE4H", 0x27, 0x26, 2, Use.TUNING)
DRX_CAR_INT = _add("DRX_CAR_INT", 0x27, 0x28, 3, Use.RESULT)
RXPACC_NOSAT = _add("RXPACC_NOSAT", 0x27, 0x2C, 2, Use.RESULT)

_add("RF_CONF", 0x28, 0, 4, lacking_bits={0x7FFF00: "a test mode"})
_add("RF_CTRL", 0x28, 0x0B, 9, Use.TUNING)
_add("RF_STATUS", 0x28, 0x2C, 4, Use.RESULT, 0b1001)
_add("LDOTUNE", 0x28, 0x30, 5, Use.TUNING, 0x8888888888)
_add("TC_SARC", 0x2A, 0, 2, Use.TUNING)
# The readings at 3.3 V and 23 °C, which the OTP holds as well.
USUAL_VOLTAGE, USUAL_TEMPERATURE = 0x9A, 0x7D
_add("TC_SARL", 0x2A, 3, 5, Use.RESULT, USUAL_TEMPERATURE << 8 | USUAL_VOLTAGE, "the temperature and voltage sensors")
_add("TC_PG_CTRL", 0x2A, 8, 3, lacks="calibration of the pulse generator")
_add("TC_PGDELAY", 0x2A, 0x0B, 1, Use.TUNING)
_add("TC_PGTEST", 0x2A, 0x0C, 1, lacking_bits={0xFF: "a continuous wave"})
_add("FS_PLL", 0x2B, 0x07, 5, Use.TUNING)
FS_XTALT = _add("FS_XTALT", 0x2B, 0x0E, 1, Use.TUNING)

AON_WCFG = _add("AON_WCFG", 0x2C, 0, 2)
ONW_RX, ONW_LDC, PRES_SLEEP, ONW_LLDE = 0x02, 0x40, 0x100, 0x800
AON_CTRL = _add("AON_CTRL", 0x2C, 2, 1, Use.COMMAND)
SAVE, UPL_CFG, DCA_READ = 0x02, 0x04, 0x08
AON_RDAT = _add("AON_RDAT", 0x2C, 3, 1, Use.RESULT)
AON_ADDR = _add("AON_ADDR", 0x2C, 4, 1)
AON_CFG0 = _add("AON_CFG0", 0x2C, 6, 4, default=0x50FF1FEE)
SLEEP_EN, WAKE_PIN, WAKE_SPI, WAKE_CNT = 0x01, 0x02, 0x04, 0x08
AON_CFG1 = _add("AON_CFG1", 0x2C, 0x0A, 2, default=0x07)
SLEEP_CEN = 0x01

_add("OTP_WDAT", 0x2D, 0, 4)
OTP_ADDR = _add("OTP_ADDR", 0x2D, 4, 2)
OTP_CTRL = _add("OTP_CTRL", 0x2D, 6, 2, Use.COMMAND, lacking_bits={0x40: "programming the OTP"})
OTPREAD, LDELOAD = 0x02, 0x8000
_add("OTP_STAT", 0x2D, 8, 2, Use.RESULT, 0b11)
OTP_RDAT = _add("OTP_RDAT", 0x2D, 0x0A, 4, Use.RESULT)
_add("OTP_SF", 0x2D, 0x12, 2, Use.TUNING)

# A typical noise level, and the first path's threshold over it.
NOISE = 40
_add("LDE_THRESH", 0x2E, 0, 2, Use.RESULT, 13 * NOISE)
_add("LDE_CFG1", 0x2E, 0x0806, 1, Use.TUNING)
LDE_PEAK = _add("LDE_PPINDX", 0x2E, 0x1000, 4, Use.RESULT)
LDE_RXANTD = _add("LDE_RXANTD", 0x2E, 0x1804, 2)
_add("LDE_CFG2", 0x2E, 0x1806, 2, Use.TUNING)
_add("LDE_REPC", 0x2E, 0x2804, 2, Use.TUNING)

EVC_CTRL = _add("EVC_CTRL", 0x2F, 0, 4, Use.COMMAND)
EVC_COUNTS = _add("EVC_COUNTS", 0x2F, 4, 24, Use.RESULT)
_add("DIAG_TMC", 0x2F, 0x24, 2, lacking_bits={0x10: "continuous frames"})
_add("CRTR_GEAR", 0x31, 0x28, 1, Use.TUNING)

PMSC_CTRL0 = _add("PMSC_CTRL0", 0x36, 0, 4, default=0xF0300200)
PMSC_CTRL1 = _add("PMSC_CTRL1", 0x36, 4, 4, default=0x81020738, lacking_bits={0x7000: "low-power listening"})
ATXSLP, LDERUNE = 1 << 11, 1 << 17
_add("PMSC_SNOZT", 0x36, 0x0C, 1, Use.TUNING)
_add("PMSC_TXFSEQ", 0x36, 0x26, 2, Use.TUNING)
_add("PMSC_LEDC", 0x36, 0x28, 4)
