/* Ranges with each anchor in turn. Their addresses count from 1. */
#include "port.h"
#include "radio.h"
#include "ranging.h"

static void range_with(uint16_t anchor) {
    static uint8_t number;
    struct frame response, frame = {.to = anchor, .from = (uint16_t)tickloc_address(), .code = POLL};
    frame.number = ++number;
    uint64_t heard, polled = radio_send(&frame);

    radio_listen(TIMEOUT_US);
    if (radio_wait(&response, &heard) != RECEIVED || response.code != RESPONSE || response.number != number) {
        printf("no response from %u\n", anchor);
        return;
    }
    uint64_t leaves = radio_stamp_after(heard, REPLY_US);
    frame = (struct frame){anchor, frame.from, FINAL, number, 3, {polled, heard, leaves}};
    if (!radio_send_at(&frame, leaves)) {
        printf("too late for the final\n");
    }
}

int main(void) {
    radio_start((uint16_t)tickloc_address());
    for (;;) {
        for (int anchor = 1; anchor <= ANCHORS; anchor++) {
            deca_sleep(PERIOD_MS / ANCHORS);
            range_with((uint16_t)anchor);
        }
    }
}
