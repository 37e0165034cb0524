/* The processor's time, its bus and its interrupt. */
#include <string.h>

#include "core.h"

/* A basic block is taken to cost so many cycles. */
#define BLOCK_CYCLES 4
/* A program that runs on speaks to the simulator after the first at the soonest, and after the second at the latest. */
#define SHORTEST_RUN (10 * MICROSECOND)
#define LONGEST_RUN (10 * MILLISECOND)
#define SECOND 1e12

__thread struct Processor tl_cpu;

static __thread struct {
    double fastest_rate;
    Time byte, transaction, interrupt_latency;
    void (*handler)(void);
    enum tickloc_trigger trigger;
    bool is_disabled;
    /* Whether the handler's last call wrote to the chip, as it must to clear a cause. */
    bool has_acted;
} state;

void tl_start_processor(void) {
    tl_cpu.block = (Time)(BLOCK_CYCLES * SECOND / tl_setting("TICKLOC_CPU_RATE", 64e6));
    state.fastest_rate = tl_setting("TICKLOC_SPI_RATE", 8e6);
    state.transaction = (Time)(SECOND * tl_setting("TICKLOC_SPI_LATENCY", 0));
    state.interrupt_latency = (Time)(SECOND * tl_setting("TICKLOC_INTERRUPT_LATENCY", 0));
    tickloc_spi_rate(state.fastest_rate);
}

uint64_t tickloc_clock(uint64_t step) {
    Time span = later(step, 1) * NANOSECOND;
    uint64_t steps = tl_cpu.now / span;
    tl_note_clock((steps + 1) * span);
    return steps;
}

Time tl_after(uint64_t nanoseconds) {
    return nanoseconds < (NEVER - tl_cpu.now) / NANOSECOND ? tl_cpu.now + nanoseconds * NANOSECOND : NEVER;
}

void tickloc_spi_rate(double rate) {
    state.byte = (Time)(8 * SECOND / (rate >= 1 && rate < state.fastest_rate ? rate : state.fastest_rate));
}

Time tl_bus_time(size_t bytes) { return bytes * state.byte; }

Time tl_transaction_time(void) { return state.transaction; }

void tickloc_spi_write(const void *header, uint32_t header_size, const void *data, uint32_t size) {
    Time duration = tl_bus_time(header_size + size);
    tl_cpu.now += state.transaction + duration;
    tl_write(header, header_size, data, size, duration);
}

void tickloc_spi_read(const void *header, uint32_t header_size, void *data, uint32_t size) {
    size_t left;
    /* The chip gives its registers as they are when the header ends. */
    tl_cpu.now += state.transaction + tl_bus_time(header_size);
    const uint8_t *bytes = tl_read(header, header_size, size, tl_bus_time(header_size + size), &left);
    if (size) {
        memcpy(data, bytes, size);
    }
    tl_cpu.now += tl_bus_time(size);
}

void tickloc_pulse(enum tickloc_pin pin, uint64_t nanoseconds) {
    if (pin == TICKLOC_RESET) {
        tl_pulsed(pin, 0);
    }
    tickloc_sleep(nanoseconds);
    tl_pulsed(pin, nanoseconds * NANOSECOND);
}

void tickloc_on_interrupt(void (*handler)(void), enum tickloc_trigger trigger) {
    /* An edge from before this is not served. */
    tl_wait(tl_cpu.now, 0);
    tl_chip.has_risen = false;
    state.handler = handler;
    state.trigger = trigger;
    state.has_acted = true;
    tl_plan();
}

int tickloc_enable_interrupt(int is_enabled) {
    bool was_enabled = !state.is_disabled;
    state.is_disabled = !is_enabled;
    tl_plan();
    return was_enabled;
}

int tickloc_interrupt_line(void) {
    tl_note_read();
    if (tl_cpu.now >= tl_chip.steady_until || tl_chip.was_written) {
        tl_wait(tl_cpu.now, 0);
    }
    return tl_chip.is_interrupting;
}

bool tl_has_handler(void) { return state.handler != NULL; }

static bool can_be_interrupted(void) {
    return state.handler && !state.is_disabled && !tl_cpu.is_in_handler && !tl_cpu.holds;
}

bool tl_is_interrupt_due(void) {
    if (!can_be_interrupted()) {
        return false;
    }
    return state.trigger == TICKLOC_RISING ? tl_chip.has_risen
                                           : tl_chip.is_interrupting && (tl_chip.has_risen || state.has_acted);
}

static Time next_word(void) {
    Time latest = tl_chip.heard_at + LONGEST_RUN;
    if (!can_be_interrupted()) {
        return latest;
    }
    return earlier(latest, later(tl_chip.line_steady_until, tl_chip.heard_at + SHORTEST_RUN));
}

void tl_plan(void) { tl_cpu.attention = tl_is_interrupt_due() ? 0 : earlier(next_word(), tl_next_switch()); }

static void serve_interrupts(void) {
    while (tl_is_interrupt_due()) {
        /* The program may have cleared the cause meanwhile. */
        if (state.trigger == TICKLOC_HIGH && tl_chip.was_written) {
            tl_wait(tl_cpu.now, 0);
            continue;
        }
        tl_chip.has_risen = false;
        tl_cpu.now += state.interrupt_latency + tl_cpu.block;
        tl_cpu.is_in_handler = true;
        tl_note_activity();
        tl_plan();
        unsigned writes = tl_chip.writes;
        state.handler();
        state.has_acted = tl_chip.writes != writes;
        tl_cpu.is_in_handler = false;
        tl_note_activity();
        if (tl_cpu.now >= next_word()) {
            tl_wait(tl_cpu.now, 0);
        }
    }
}

void tl_attend(void) {
    if (tl_cpu.now >= next_word()) {
        tl_wait(tl_cpu.now, 0);
    }
    serve_interrupts();
    if (tl_cpu.now >= tl_next_switch()) {
        tl_switch_tasks();
    }
    tl_plan();
}

Time tl_rest(Time until, int causes) {
    if (tl_is_interrupt_due()) {
        return tl_cpu.now;
    }
    /* Nothing can come before then, so the simulator need not be asked. */
    if (until < next_word() && (!causes || until <= tl_chip.steady_until)) {
        return later(until, tl_cpu.now);
    }
    return tl_wait(until, causes | (can_be_interrupted() ? ON_INTERRUPT : 0));
}

void tickloc_await_interrupt(void) {
    tl_cpu.now = tl_rest(earlier((tl_cpu.now / MILLISECOND + 1) * MILLISECOND, tl_next_switch()), 0);
    tl_attend();
}
