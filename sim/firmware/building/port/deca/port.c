/* The functions that Decawave's drivers and examples expect of a board. A program may define any of them itself. */
#include <stdarg.h>
#include <stdio.h>

#include "../core.h"

#define SLOW_RATE 2e6
#define FAST_RATE 1e9
#define US 1000u
#define MS 1000000u
#define RESET_PULSE (10 * US)
#define AFTER_RESET (2 * MS)
#define WAKING_PULSE (600 * US)
#define AFTER_WAKING (5 * MS)

#define DOES_NOTHING(name) \
    REPLACEABLE int name(void) { return 0; }
#define ANOTHER_NAME(name, of) __typeof__(of) name __attribute__((weak, alias(#of)));

/* The drivers' versions differ in the width of a length. */
REPLACEABLE int writetospi(uint16_t header_size, const uint8_t *header, uint32_t size, const uint8_t *data) {
    tickloc_spi_write(header, header_size, data, size & 0xFFFF);
    return 0;
}

REPLACEABLE int readfromspi(uint16_t header_size, const uint8_t *header, uint32_t size, uint8_t *data) {
    tickloc_spi_read(header, header_size, data, size & 0xFFFF);
    return 0;
}

REPLACEABLE int writetospiwithcrc(uint16_t header_size, const uint8_t *header, uint16_t size, const uint8_t *data,
                                  uint8_t crc) {
    uint8_t body[size + 1];
    for (uint16_t at = 0; at < size; at++) {
        body[at] = data[at];
    }
    body[size] = crc;
    tickloc_spi_write(header, header_size, body, size + 1u);
    return 0;
}

REPLACEABLE void set_spi_speed_slow(void) { tickloc_spi_rate(SLOW_RATE); }
REPLACEABLE void set_spi_speed_fast(void) { tickloc_spi_rate(FAST_RATE); }
ANOTHER_NAME(port_set_dw1000_slowrate, set_spi_speed_slow)
ANOTHER_NAME(port_set_dw_ic_spi_slowrate, set_spi_speed_slow)
ANOTHER_NAME(spi_set_rate_low, set_spi_speed_slow)
ANOTHER_NAME(port_set_dw1000_fastrate, set_spi_speed_fast)
ANOTHER_NAME(port_set_dw_ic_spi_fastrate, set_spi_speed_fast)
ANOTHER_NAME(spi_set_rate_high, set_spi_speed_fast)

REPLACEABLE void deca_sleep(uint32_t milliseconds) { tickloc_sleep((uint64_t)milliseconds * MS); }
REPLACEABLE void deca_usleep(uint32_t microseconds) { tickloc_sleep((uint64_t)microseconds * US); }
ANOTHER_NAME(Sleep, deca_sleep)
ANOTHER_NAME(sleep_ms, deca_sleep)
ANOTHER_NAME(HAL_Delay, deca_sleep)

REPLACEABLE uint32_t portGetTickCnt(void) { return (uint32_t)tickloc_clock(MS); }
ANOTHER_NAME(portGetTickCount, portGetTickCnt)
ANOTHER_NAME(HAL_GetTick, portGetTickCnt)

REPLACEABLE void reset_DW1000(void) {
    tickloc_pulse(TICKLOC_RESET, RESET_PULSE);
    tickloc_sleep(AFTER_RESET);
}
ANOTHER_NAME(reset_DWIC, reset_DW1000)

REPLACEABLE void wakeup_device_with_io(void) { tickloc_pulse(TICKLOC_WAKE_UP, WAKING_PULSE); }

REPLACEABLE void port_wakeup_dw1000(void) {
    tickloc_pulse(TICKLOC_SELECT, WAKING_PULSE);
    tickloc_sleep(AFTER_WAKING);
}
ANOTHER_NAME(port_wakeup_dw1000_fast, port_wakeup_dw1000)
ANOTHER_NAME(port_wakeup_dw3000, port_wakeup_dw1000)
ANOTHER_NAME(port_wakeup_dw3000_fast, port_wakeup_dw1000)

/* Decawave's own ports call dwt_isr until the line is low. Others call a handler once, which only sets a flag. */
REPLACEABLE void port_set_deca_isr(void (*handler)(void)) { tickloc_on_interrupt(handler, TICKLOC_HIGH); }
ANOTHER_NAME(port_set_dwic_isr, port_set_deca_isr)

REPLACEABLE int decamutexon(void) { return tickloc_enable_interrupt(0); }

REPLACEABLE void decamutexoff(int was_enabled) {
    if (was_enabled) {
        tickloc_enable_interrupt(1);
    }
}

REPLACEABLE void port_DisableEXT_IRQ(void) { tickloc_enable_interrupt(0); }
REPLACEABLE void port_EnableEXT_IRQ(void) { tickloc_enable_interrupt(1); }
REPLACEABLE uint32_t port_CheckEXT_IRQ(void) { return (uint32_t)tickloc_interrupt_line(); }

REPLACEABLE uint32_t port_GetEXT_IRQStatus(void) {
    int is_enabled = tickloc_enable_interrupt(0);
    tickloc_enable_interrupt(is_enabled);
    return (uint32_t)is_enabled;
}

REPLACEABLE void printk(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vprintf(format, arguments);
    va_end(arguments);
}

/* The evaluation boards' displays. */
REPLACEABLE void lcd_display_str(const char *text) { puts(text); }
ANOTHER_NAME(test_run_info, lcd_display_str)

REPLACEABLE bool boUART_Init(void) { return true; }
DOES_NOTHING(openspi)
DOES_NOTHING(closespi)
DOES_NOTHING(peripherals_init)
DOES_NOTHING(spi_peripheral_init)
DOES_NOTHING(setup_DW1000RSTnIRQ)
DOES_NOTHING(setup_DW3000RSTnIRQ)
DOES_NOTHING(setup_DWICRSTnIRQ)
DOES_NOTHING(led_on)
DOES_NOTHING(led_off)
