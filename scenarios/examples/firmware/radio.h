/* A small driver for the DW1000 and the DW3000. It leaves out the analogue tuning that a real board needs. */
#ifndef RADIO_H
#define RADIO_H

#include <stdbool.h>
#include <stdint.h>

/* Stamps count ticks of 15.65 ps, and wrap after 40 bits. */
#define TICKS_IN_US 63897.6
#define STAMP_MASK 0xFFFFFFFFFFull
#define EVERYONE 0xFFFF

/* An IEEE 802.15.4 data frame with short addresses. Its payload is a code, the exchange's number and some stamps. */
struct frame {
    uint16_t to, from;
    uint8_t code, number, stamp_count;
    uint64_t stamps[3];
};

enum event { RECEIVED, TIMED_OUT, GARBLED };

/* The chip then passes only the frames to this address, and those to everyone. */
void radio_start(uint16_t address);
uint64_t radio_now(void);

/* Turn the receiver on, for so many microseconds or with 0 for ever. Every event turns it off again. */
void radio_listen(uint32_t timeout_us);
enum event radio_wait(struct frame *frame, uint64_t *stamp);

/* Send a frame at once, and give its stamp when it has left. */
uint64_t radio_send(const struct frame *frame);
/* The stamp of a frame that is sent so many microseconds after another stamp. */
uint64_t radio_stamp_after(uint64_t stamp, double delay_us);
/* Send a frame with such a stamp. Returns whether the command came in time. */
bool radio_send_at(const struct frame *frame, uint64_t stamp);

#endif
