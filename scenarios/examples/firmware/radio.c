#include "radio.h"

#include <stddef.h>

#include "port.h"

/* A register is its file and its offset. */
#define AT(file, offset) ((uint32_t)(file) << 16 | (offset))

#ifdef TICKLOC_DW3000
enum {
    PANADR = AT(0, 0x0C), SYS_CFG = AT(0, 0x10), FF_CFG = AT(0, 0x14), SYS_TIME = AT(0, 0x1C), TX_FCTRL = AT(0, 0x24),
    DX_TIME = AT(0, 0x2C), RX_FWTO = AT(0, 0x34), SYS_STATUS = AT(0, 0x44), RX_FINFO = AT(0, 0x4C),
    RX_TIME = AT(0, 0x64), TX_TIME = AT(0, 0x74), TX_ANTD = AT(1, 0x04), CHAN_CTRL = AT(1, 0x14),
    RX_SFD_TOC = AT(6, 0x02), RX_ANTD = AT(0x0E, 0), SYS_STATE = AT(0x0F, 0x30), RX_BUFFER = AT(0x12, 0),
    TX_BUFFER = AT(0x14, 0),
};
enum { TURN_OFF = 0x00, SEND = 0x01, LISTEN = 0x02, SEND_LATER = 0x03, NEVER_POWERED_UP = 0xD0000 };
/* Frame filtering; 6.8 Mb/s and a preamble of 128 symbols; channel 5 and code 9. */
enum { SETTINGS = 0x189, USE_TIMEOUT = 0x200, FORMAT = 0x5C00, CHANNEL = 0x0948, ANTENNA_DELAY = 16385 };
#else
enum {
    PANADR = AT(0x03, 0), SYS_CFG = AT(0x04, 0), SYS_TIME = AT(0x06, 1), TX_FCTRL = AT(0x08, 0),
    TX_BUFFER = AT(0x09, 0), DX_TIME = AT(0x0A, 1), RX_FWTO = AT(0x0C, 0), SYS_CTRL = AT(0x0D, 0),
    SYS_STATUS = AT(0x0F, 0), RX_FINFO = AT(0x10, 0), RX_BUFFER = AT(0x11, 0), RX_TIME = AT(0x15, 0),
    TX_TIME = AT(0x17, 0), TX_ANTD = AT(0x18, 0), CHAN_CTRL = AT(0x1F, 0), OTP_CTRL = AT(0x2D, 6),
    RX_ANTD = AT(0x2E, 0x1804),
};
enum { SEND = 0x02, SEND_LATER = 0x06, TURN_OFF = 0x40, LISTEN = 0x100, LOAD_MICROCODE = 0x8000 };
enum { SETTINGS = 0x1209, USE_TIMEOUT = 1 << 28, FORMAT = 0x16C000, CHANNEL = 0x4A480055, ANTENNA_DELAY = 16436 };
#define POWERED_UP_LATE (1ull << 34)
#endif

/* Bits of SYS_STATUS, which are the same in both chips. */
enum { SENT = 1 << 7, GOOD = 1 << 14, TIMEOUT = 1 << 17, ERRORS = 0x4019000, LATE = 1 << 27 };
enum { DATA_FRAME = 0x8841, PAN = 0xDECA, HEADER_SIZE = 11, STAMP_SIZE = 5, CHECKSUM_SIZE = 2 };
enum { LONGEST_FRAME = HEADER_SIZE + 3 * STAMP_SIZE };
/* A frame can leave only on every 512th tick. */
#define COARSE_MASK (STAMP_MASK & ~511ull)

static void access(bool writes, uint32_t at, uint8_t *bytes, size_t size) {
    uint8_t file = (uint8_t)(at >> 16);
    uint16_t offset = (uint16_t)at;
#ifdef TICKLOC_DW3000
    uint8_t header[] = {writes << 7 | 0x40 | file << 1 | offset >> 6, (uint8_t)(offset << 2)};
    size_t header_size = 2;
#else
    uint8_t header[] = {writes << 7 | 0x40 | file, (offset & 0x7F) | (offset > 0x7F) << 7, (uint8_t)(offset >> 7)};
    size_t header_size = offset > 0x7F ? 3 : 2;
#endif
    if (writes) {
        tickloc_spi_write(header, header_size, bytes, size);
    } else {
        tickloc_spi_read(header, header_size, bytes, size);
    }
}

static void pack(uint8_t *bytes, uint64_t value, size_t size) {
    for (size_t at = 0; at < size; at++) {
        bytes[at] = (uint8_t)(value >> 8 * at);
    }
}

static uint64_t unpack(const uint8_t *bytes, size_t size) {
    uint64_t value = 0;
    while (size--) {
        value = value << 8 | bytes[size];
    }
    return value;
}

static void put(uint32_t at, uint64_t value, size_t size) {
    uint8_t bytes[8];
    pack(bytes, value, size);
    access(true, at, bytes, size);
}

static uint64_t get(uint32_t at, size_t size) {
    uint8_t bytes[8];
    access(false, at, bytes, size);
    return unpack(bytes, size);
}

static void command(int code) {
#ifdef TICKLOC_DW3000
    uint8_t header = (uint8_t)(0x81 | code << 1);
    tickloc_spi_write(&header, 1, NULL, 0);
#else
    put(SYS_CTRL, (uint64_t)code, 2);
#endif
}

/* Wait for one of some bits of the status, and clear them. */
static uint32_t await(uint32_t bits) {
    uint32_t found;
    while (!(found = (uint32_t)get(SYS_STATUS, 4) & bits)) {
    }
    put(SYS_STATUS, found, 4);
    return found;
}

void radio_start(uint16_t address) {
#ifdef TICKLOC_DW3000
    reset_DWIC();
    put(FF_CFG, 0x02, 2); /* Data frames pass. */
    put(RX_SFD_TOC, 129, 2);
#else
    reset_DW1000();
    put(OTP_CTRL, LOAD_MICROCODE, 2);
    deca_sleep(1);
#endif
    put(PANADR, (uint32_t)PAN << 16 | address, 4);
    put(SYS_CFG, SETTINGS, 4);
    put(CHAN_CTRL, CHANNEL, 4);
    put(TX_ANTD, ANTENNA_DELAY, 2);
    put(RX_ANTD, ANTENNA_DELAY, 2);
}

uint64_t radio_now(void) { return get(SYS_TIME, 4) << 8; }

void radio_listen(uint32_t timeout_us) {
    put(RX_FWTO, (uint64_t)(timeout_us * TICKS_IN_US) >> 16, 2);
    put(SYS_CFG, timeout_us ? SETTINGS | USE_TIMEOUT : SETTINGS, 4);
    command(LISTEN);
}

enum event radio_wait(struct frame *frame, uint64_t *stamp) {
    uint32_t found = await(GOOD | TIMEOUT | ERRORS);
    if (!(found & GOOD)) {
        return found & TIMEOUT ? TIMED_OUT : GARBLED;
    }
    uint8_t bytes[LONGEST_FRAME];
    size_t size = (get(RX_FINFO, 1) & 0x7F) - CHECKSUM_SIZE;
    if (size < HEADER_SIZE || size > LONGEST_FRAME) {
        return GARBLED;
    }
    access(false, RX_BUFFER, bytes, size);
    *frame = (struct frame){.to = (uint16_t)unpack(bytes + 5, 2), .from = (uint16_t)unpack(bytes + 7, 2)};
    frame->code = bytes[9];
    frame->number = bytes[10];
    for (size_t at = HEADER_SIZE; at + STAMP_SIZE <= size; at += STAMP_SIZE) {
        frame->stamps[frame->stamp_count++] = unpack(bytes + at, STAMP_SIZE);
    }
    *stamp = get(RX_TIME, STAMP_SIZE);
    return RECEIVED;
}

static void load(const struct frame *frame) {
    static uint8_t sequence;
    uint8_t bytes[LONGEST_FRAME];
    size_t size = HEADER_SIZE;
    pack(bytes, DATA_FRAME, 2);
    bytes[2] = sequence++;
    pack(bytes + 3, PAN, 2);
    pack(bytes + 5, frame->to, 2);
    pack(bytes + 7, frame->from, 2);
    bytes[9] = frame->code;
    bytes[10] = frame->number;
    for (int place = 0; place < frame->stamp_count; place++, size += STAMP_SIZE) {
        pack(bytes + size, frame->stamps[place], STAMP_SIZE);
    }
    access(true, TX_BUFFER, bytes, size);
    put(TX_FCTRL, FORMAT | (size + CHECKSUM_SIZE), 4);
}

uint64_t radio_send(const struct frame *frame) {
    load(frame);
    command(SEND);
    await(SENT);
    return get(TX_TIME, STAMP_SIZE);
}

uint64_t radio_stamp_after(uint64_t stamp, double delay_us) {
    return (((stamp + (uint64_t)(delay_us * TICKS_IN_US)) & COARSE_MASK) + ANTENNA_DELAY) & STAMP_MASK;
}

/* The preamble should have begun already, or the transmitter had no time left to power up. */
static bool is_late(void) {
#ifdef TICKLOC_DW3000
    return get(SYS_STATUS, 4) & LATE || get(SYS_STATE, 4) == NEVER_POWERED_UP;
#else
    return get(SYS_STATUS, 5) & (LATE | POWERED_UP_LATE);
#endif
}

bool radio_send_at(const struct frame *frame, uint64_t stamp) {
    load(frame);
    put(DX_TIME, (stamp - ANTENNA_DELAY) >> 8, 4);
    command(SEND_LATER);
    if (is_late()) {
        command(TURN_OFF);
        return false;
    }
    await(SENT);
    return true;
}
