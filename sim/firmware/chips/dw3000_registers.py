"""The DW3000's registers, bits and commands, under the names of its user manual and its driver."""

from sim.firmware.chips import status
from sim.firmware.chips.registers import Layout, Use

LAYOUT = Layout("DW3000", 32, {0x12: 1024, 0x13: 1024, 0x14: 1024, 0x15: 12_289, 0x18: 512})
_add = LAYOUT.add

DEV_ID = _add("DEV_ID", 0x00, 0x00, 4, Use.RESULT, 0xDECA0302)
EUI = _add("EUI_64", 0x00, 0x04, 8)
PANADR = _add("PANADR", 0x00, 0x0C, 4, default=0xFFFFFFFF)

SYS_CFG = _add(
    "SYS_CFG",
    *(0x00, 0x10, 4),
    default=0x188,
    lacking_bits={0x30000: "the phase difference of arrival", 0x40: "checksums on the bus"},
)
FFEN, DIS_FCS_TX, DIS_FCE, DIS_DRXB, PHR_MODE, PHR_6M8, SPI_CRC = (1 << bit for bit in range(7))
RXWTOE, RXAUTR, AUTO_ACK, CP_SDC = 0x200, 0x400, 0x800, 0x8000

FF_CFG = _add("FF_CFG", 0x00, 0x14, 2, lacking_bits={0xFE00: "implicit broadcasts or the frame pending bit"})
FFBC = 0x100
_add("SPI_RD_CRC", 0x00, 0x18, 1, Use.RESULT, lacks="checksums on the bus")
SYS_TIME = _add("SYS_TIME", 0x00, 0x1C, 4, Use.RESULT)
TX_FCTRL = _add("TX_FCTRL", 0x00, 0x24, 6, default=0x1C0C)
DX_TIME = _add("DX_TIME", 0x00, 0x2C, 4)
DREF_TIME = _add("DREF_TIME", 0x00, 0x30, 4)
RX_FWTO = _add("RX_FWTO", 0x00, 0x34, 4)

SYS_STATUS = _add("SYS_STATUS", 0x00, 0x44, 8, Use.COMMAND)
SPIRDY, RCINIT, CPERR, AES_DONE, CMD_ERR, CCA_FAIL = 1 << 23, 1 << 24, 1 << 28, 1 << 38, 1 << 40, 1 << 44
SYS_ENABLE = _add(
    "SYS_ENABLE",
    0x00,
    0x3C,
    8,
    default=SPIRDY,
    lacking_bits={status.MID_FRAME: "an interrupt in the middle of a frame"},
)

RX_FINFO = _add("RX_FINFO", 0x00, 0x4C, 4, Use.RESULT)
RX_TIME = _add("RX_TIME", 0x00, 0x64, 16, Use.RESULT)
TX_TIME = _add("TX_TIME", 0x00, 0x74, 5, Use.RESULT)
TX_RAWST = _add("TX_RAWST", 0x01, 0x00, 4, Use.RESULT)
TX_ANTD = _add("TX_ANTD", 0x01, 0x04, 2, default=0x4015)
ACK_RESP_T = _add("ACK_RESP_T", 0x01, 0x08, 4)
TX_POWER = _add("TX_POWER", 0x01, 0x0C, 4)
CHAN_CTRL = _add("CHAN_CTRL", 0x01, 0x14, 4, default=0x094E)
_add("LE_PEND", 0x01, 0x18, 8)
RDB_STATUS = _add("RDB_STATUS", 0x01, 0x24, 1, Use.COMMAND)
_add("RDB_DIAG", 0x01, 0x28, 1)
_add("AES_CFG", 0x01, 0x30, 0x20, lacks="the AES engine")
# It says that it is done, so that a driver does not wait for ever.
_add("AES_STS", 0x01, 0x50, 4, Use.RESULT, 1, "the AES engine")
_add("AES_KEY", 0x01, 0x54, 16, lacks="the AES engine")

STS_CFG = _add("STS_CFG", 0x02, 0x00, 4, default=7)
STS_CTRL = _add("STS_CTRL", 0x02, 0x04, 1, Use.COMMAND, lacking_bits={0x02: "sending an STS again"})
STS_STS = _add("STS_STS", 0x02, 0x08, 2, Use.RESULT)
STS_KEY = _add("STS_KEY", 0x02, 0x0C, 16)
STS_IV = _add("STS_IV", 0x02, 0x1C, 16, default=1)
_add("LCSS_MARGIN", 0x02, 0x34, 4, Use.TUNING)
_add("DGC_CFG", 0x03, 0x18, 0x3C, Use.TUNING)
DGC_DBG = _add("DGC_DBG", 0x03, 0x60, 4, Use.RESULT)
_add("EC_CTRL", 0x04, 0x00, 4, lacking_bits={0x800: "the external synchronisation pin"})
_add("RX_CAL", 0x04, 0x0C, 4, Use.TUNING)
_add("RX_CAL_RES", 0x04, 0x14, 12, Use.RESULT)
# Calibration is always done.
_add("RX_CAL_STS", 0x04, 0x20, 1, Use.RESULT, 1)
_add("GPIO_MODE", 0x05, 0x00, 8)
_add("GPIO_CTRL", 0x05, 0x08, 0x28, lacks="the chip's own pins")

DTUNE0 = _add("DTUNE0", 0x06, 0x00, 2, default=0x101C)
RX_SFD_TOC = _add("RX_SFD_TOC", 0x06, 0x02, 2, default=65)
PRE_TOC = _add("PRE_TOC", 0x06, 0x04, 2)
_add("DTUNE3", 0x06, 0x0C, 12, Use.TUNING)
DRX_CAR_INT = _add("DRX_CAR_INT", 0x06, 0x29, 3, Use.RESULT)
_add("RF_CONF", 0x07, 0x00, 0x28, Use.TUNING)
_add("TX_TEST", 0x07, 0x28, 4, lacking_bits={0x0F: "a continuous wave"})
_add("LDO", 0x07, 0x34, 0x24, Use.TUNING)
_add("SAR_CTRL", 0x08, 0x00, 4, Use.TUNING)
_add("SAR_STATUS", 0x08, 0x04, 4, Use.RESULT, 1)
# The readings at 3 V and 20 °C that the driver assumes.
_add("SAR_READING", 0x08, 0x08, 8, Use.RESULT, 0x8574, "the temperature and voltage sensors")
_add("PGC_CTRL", 0x08, 0x10, 16, Use.RESULT, lacks="calibration of the pulse generator")
_add("PLL_CFG", 0x09, 0x00, 12, Use.TUNING)
XTAL = _add("XTAL", 0x09, 0x14, 1, Use.TUNING)

AON_DIG_CFG = _add("AON_DIG_CFG", 0x0A, 0x00, 3)
ONW_AON_DLD, ONW_GO2IDLE, ONW_GO2RX = 0x01, 0x100, 0x200
AON_CTRL = _add("AON_CTRL", 0x0A, 0x04, 1, Use.COMMAND)
SAVE, DCA_READ, DCA_WRITE = 0x02, 0x08, 0x10
AON_RDATA = _add("AON_RDATA", 0x0A, 0x08, 1, Use.RESULT)
AON_ADDR = _add("AON_ADDR", 0x0A, 0x0C, 2)
AON_WDATA = _add("AON_WDATA", 0x0A, 0x10, 1)
AON_CFG = _add("AON_CFG", 0x0A, 0x14, 1)
SLEEP_EN, WAKE_CNT, WAKE_CSN, WAKE_WUP, PRES_SLEEP = 0x01, 0x02, 0x08, 0x10, 0x20

_add("OTP_WDATA", 0x0B, 0x00, 4, lacks="programming the OTP")
OTP_ADDR = _add("OTP_ADDR", 0x0B, 0x04, 4)
OTP_CFG = _add("OTP_CFG", 0x0B, 0x08, 4, Use.COMMAND)
OTP_READ = 0x02
_add("OTP_STAT", 0x0B, 0x0C, 4, Use.RESULT, 0b11)
OTP_RDATA = _add("OTP_RDATA", 0x0B, 0x10, 4, Use.RESULT)

# The stamps from the preamble and the STS, then the clock offset, then the impulse response's diagnostics.
CIA_RESULTS = _add("CIA_IF", 0x0C, 0x00, 0x6C, Use.RESULT)
_add("CIA_IF (STS)", 0x0D, 0x00, 0x6C, Use.RESULT)
CIA_CONF = _add("CIA_CONF", 0x0E, 0x00, 4, default=0x114015)
_add("CIA_TUNING", 0x0E, 0x04, 0x24, Use.TUNING)

EVC_CTRL = _add("EVC_CTRL", 0x0F, 0x00, 4, Use.COMMAND)
EVC_COUNTS = _add("EVC_COUNTS", 0x0F, 0x04, 0x20, Use.RESULT)
_add("DIAG_TMC", 0x0F, 0x24, 4, lacking_bits={0x10: "continuous frames"})
_add("EVC_COUNT7", 0x0F, 0x28, 8, Use.RESULT)
SYS_STATE = _add("SYS_STATE", 0x0F, 0x30, 4, Use.RESULT)
_add("FCMD_STAT", 0x0F, 0x3C, 4, Use.RESULT, lacks="the status of commands")
CTR_DBG = _add("CTR_DBG", 0x0F, 0x48, 4, Use.RESULT)

SOFT_RST = _add("SOFT_RST", 0x11, 0x00, 2, default=0x1FF)
_add("CLK_CTRL", 0x11, 0x04, 4, Use.TUNING, 0xF0300200)
SEQ_CTRL = _add("SEQ_CTRL", 0x11, 0x08, 4, default=0x80030638, lacking_bits={0x1000: "sleep after a reception"})
AINIT2IDLE, ATX2SLP = 0x100, 0x800
_add("TXFSEQ", 0x11, 0x10, 6, Use.TUNING)
_add("LED_CTRL", 0x11, 0x16, 4)
_add("RX_SNIFF", 0x11, 0x1A, 4, lacking_bits={0xFF00: "sniff mode"})
_add("BIAS_CTRL", 0x11, 0x1F, 2, Use.TUNING)

RX_BUFFERS = tuple(_add(f"RX_BUFFER_{number}", 0x12 + number, 0, 1024, Use.RESULT) for number in range(2))
TX_BUFFER = _add("TX_BUFFER", 0x14, 0, 1024)
_add("ACC_MEM", 0x15, 0, 12_289, Use.RESULT, lacks="the channel impulse response")
_add("SCRATCH_RAM", 0x16, 0, 127)
_add("AES_KEY_RAM", 0x17, 0, 128, lacks="the AES engine")
# What the two buffers keep of RX_FINFO, RX_TIME and CIA_IF.
DB_DIAGS = tuple(_add(f"DB_DIAG_{number}", 0x18, 0xE8 * number, 0xE8, Use.RESULT) for number in range(2))

FINT_STAT = _add("FINT_STAT", 0x1F, 0x00, 4, Use.RESULT)
# An access to one of these two files goes to the file and the offset that its registers hold.
POINTERS = {
    0x1D: (_add("PTR_ADDR_A", 0x1F, 0x04, 4), _add("PTR_OFFSET_A", 0x1F, 0x08, 4)),
    0x1E: (_add("PTR_ADDR_B", 0x1F, 0x0C, 4), _add("PTR_OFFSET_B", 0x1F, 0x10, 4)),
}

# The fast commands. Those that start a frame or the receiver say what DX_TIME is counted from, if it is used.
NOW, ZERO, TX_STAMP, RX_STAMP, REFERENCE, IF_CLEAR = range(6)
CMD_TXRXOFF, CMD_CLR_IRQS, CMD_DB_TOGGLE = 0x00, 0x12, 0x13
CMDS_RX = {0x02: NOW, 0x04: ZERO, 0x06: TX_STAMP, 0x08: RX_STAMP, 0x0A: REFERENCE}
CMDS_TX = {0x01: NOW, 0x03: ZERO, 0x05: TX_STAMP, 0x07: RX_STAMP, 0x09: REFERENCE, 0x0B: IF_CLEAR}
CMDS_TX_W4R = {0x0C: NOW, 0x0D: ZERO, 0x0E: TX_STAMP, 0x0F: RX_STAMP, 0x10: REFERENCE, 0x11: IF_CLEAR}
