/* An Arduino's time, pins and SPI bus. Which pins lead to the chip is told from how the sketch uses them:
 *
 * - its select pin is the one that went low last before the first transfer;
 * - its reset pin is one that is driven low and then let go, as the data sheet asks;
 * - its interrupt pin is the first with a handler for RISING or HIGH, unless the board's irq_pin says which.
 */
#include "../core.h"
#include "tickloc_arduino.h"

static const int NO_PIN = -1;
static const uint8_t WRITES = 0x80, HAS_OFFSET = 0x40, HAS_LONG_OFFSET = 0x80;
static const int ANALOGUE_LEVELS = 1024;

SPIClass SPI;
EEPROMClass EEPROM;

static struct {
    uint8_t mode, level;
} pins[256];
static int select_pin = NO_PIN, interrupt_pin = NO_PIN, last_lowered = NO_PIN;
/* The bytes so far of the transaction that is under way. */
static size_t transferred;

static __thread struct {
    Time lowered_at[256];
    uint8_t sent[1 << 14];
    const uint8_t *answer;
    size_t left;
} bus;

uint32_t millis(void) { return (uint32_t)tickloc_clock(1000000); }
uint32_t micros(void) { return (uint32_t)tickloc_clock(1000); }
void delay(uint32_t milliseconds) { tickloc_sleep((uint64_t)milliseconds * 1000000); }
void delayMicroseconds(uint32_t microseconds) { tickloc_sleep((uint64_t)microseconds * 1000); }
void yield(void) {}

/* A pin that floats. */
int analogRead(uint8_t) { return (int)(tickloc_random() % ANALOGUE_LEVELS); }

static size_t header_size() {
    if (!(bus.sent[0] & HAS_OFFSET)) {
        return 1;
    }
    return !strcmp(TICKLOC_CHIP, "dw1000") && transferred > 1 && bus.sent[1] & HAS_LONG_OFFSET ? 3 : 2;
}

static void end_transaction() {
    Time duration = tl_cpu.now - bus.lowered_at[select_pin];
    if (transferred && bus.sent[0] & WRITES) {
        tl_write(NULL, 0, bus.sent, min(transferred, sizeof bus.sent), duration);
    } else if (duration > 100 * MICROSECOND) {
        /* It may be meant to wake the chip. */
        tl_pulsed(TICKLOC_SELECT, duration);
    }
    tl_cpu.holds -= transferred > 0;
    transferred = 0;
    tl_plan();
}

uint8_t SPIClass::transfer(uint8_t sent) {
    select_pin = select_pin == NO_PIN ? last_lowered : select_pin;
    if (select_pin == NO_PIN || pins[select_pin].level == HIGH) {
        tl_cpu.now += tl_bus_time(1);
        return 0;
    }
    if (!transferred) {
        tl_cpu.holds++;
        tl_cpu.now += tl_transaction_time();
        bus.left = 0;
    } else if (!(bus.sent[0] & WRITES) && transferred == header_size()) {
        bus.answer = tl_read(bus.sent, transferred, 0, 0, &bus.left);
    }
    bus.sent[transferred++ % sizeof bus.sent] = sent;
    tl_cpu.now += tl_bus_time(1);
    return bus.left ? (bus.left--, *bus.answer++) : 0;
}

void SPIClass::transfer(void *bytes, size_t size) {
    for (uint8_t *at = (uint8_t *)bytes; size--; at++) {
        *at = transfer(*at);
    }
}

void pinMode(uint8_t pin, uint8_t mode) {
    if (pins[pin].mode == OUTPUT && pins[pin].level == LOW && mode != OUTPUT) {
        tl_pulsed(TICKLOC_RESET, 0);
    }
    pins[pin].mode = mode;
}

void digitalWrite(uint8_t pin, uint8_t level) {
    bool was_high = pins[pin].level;
    pins[pin].level = level != LOW;
    if (level == LOW) {
        last_lowered = pin;
        bus.lowered_at[pin] = was_high ? tl_cpu.now : bus.lowered_at[pin];
    } else if (!was_high && pin == select_pin) {
        end_transaction();
    }
}

int digitalRead(uint8_t pin) {
    if (pin == interrupt_pin) {
        return tickloc_interrupt_line();
    }
    return pins[pin].mode == OUTPUT ? pins[pin].level : pins[pin].mode == INPUT_PULLUP;
}

void attachInterrupt(uint8_t pin, void (*handler)(void), int mode) {
    if (interrupt_pin == NO_PIN && (mode == RISING || mode == HIGH)) {
        interrupt_pin = pin;
    }
    if (pin == interrupt_pin) {
        tickloc_on_interrupt(handler, mode == HIGH ? TICKLOC_HIGH : TICKLOC_RISING);
    }
}

void detachInterrupt(uint8_t pin) {
    if (pin == interrupt_pin) {
        tickloc_on_interrupt(NULL, TICKLOC_RISING);
    }
}

REPLACEABLE int main() {
    interrupt_pin = (int)tl_setting("TICKLOC_IRQ_PIN", NO_PIN);
    tickloc_start_tasks();
    setup();
    for (;;) {
        loop();
    }
}
