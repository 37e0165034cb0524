/* Sends 60 frames a second in its own slot, and reads every other anchor's. It uses the example's driver. */
#include "port.h"
#include "radio.h"

#define PERIOD_US 16667u
#define SLOTS 8

int main(void) {
    struct frame heard, own = {.to = EVERYONE, .from = (uint16_t)tickloc_address(), .code = 0x30, .stamp_count = 3};
    uint64_t due = PERIOD_US + tickloc_address() * (PERIOD_US / SLOTS);
    radio_start(own.from);
    for (unsigned received = 0;;) {
        uint64_t now = tickloc_clock(1000);
        if (now + 100 < due) {
            radio_listen((uint32_t)(due - now));
            if (radio_wait(&heard, &own.stamps[received % 3]) == RECEIVED && ++received % 420 == 0) {
                printf("%u frames\n", received);
            }
        } else {
            radio_send(&own);
            due += PERIOD_US;
        }
    }
}
