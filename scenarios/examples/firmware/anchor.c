/* Answers polls, and prints the range when the final comes. */
#include "port.h"
#include "radio.h"
#include "ranging.h"

#define METRES_IN_TICK (299.792458 / TICKS_IN_US)

/* The exchange that is under way, if there is a tag. */
static uint16_t tag;
static uint8_t number;
static uint64_t polled, responded;

static double ticks_between(uint64_t first, uint64_t second) { return (double)((second - first) & STAMP_MASK); }

static void respond(const struct frame *poll, uint64_t stamp) {
    struct frame response = {.to = poll->from, .from = poll->to, .code = RESPONSE, .number = poll->number};
    number = poll->number;
    polled = stamp;
    responded = radio_stamp_after(stamp, REPLY_US);
    if (radio_send_at(&response, responded)) {
        tag = poll->from;
    } else {
        printf("too late for the response\n");
    }
}

/* The asymmetric formula, in which the two clocks' rates cancel. */
static void finish(const struct frame *final, uint64_t stamp) {
    double tag_round = ticks_between(final->stamps[0], final->stamps[1]);
    double tag_reply = ticks_between(final->stamps[1], final->stamps[2]);
    double own_reply = ticks_between(polled, responded);
    double own_round = ticks_between(responded, stamp);
    double flight = (tag_round * own_round - tag_reply * own_reply) / (tag_round + own_round + tag_reply + own_reply);
    printf("range to %u: %.3f m\n", final->from, flight * METRES_IN_TICK);
}

int main(void) {
    radio_start((uint16_t)tickloc_address());
    radio_listen(0);
    for (;;) {
        struct frame frame;
        uint64_t stamp;
        enum event event = radio_wait(&frame, &stamp);
        uint16_t awaited = tag;
        tag = 0;

        if (event == TIMED_OUT) {
            printf("no final from %u\n", awaited);
#ifdef WITH_BUG
            continue; /* This forgets that the time-out has turned the receiver off. */
#endif
        } else if (event == RECEIVED && frame.code == POLL) {
            respond(&frame, stamp);
        } else if (event == RECEIVED && frame.code == FINAL && frame.from == awaited && frame.number == number) {
            finish(&frame, stamp);
        }
        radio_listen(tag ? TIMEOUT_US : 0);
    }
}
