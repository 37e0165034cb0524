/* Stands in for the parts of Nordic's nRF5 SDK that a DWM1001's application uses. Its lights and its serial port's
 * settings do nothing, and the one pin that can interrupt is the chip's. */
#ifndef TICKLOC_NRF5_H
#define TICKLOC_NRF5_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "tickloc_cortex.h"

#ifndef BOARD_DW1001_DEV
#define BOARD_DW1001_DEV
#endif
#define DW1000_IRQ 19
#define DW1000_RST 24

typedef uint32_t ret_code_t;
#define NRF_SUCCESS 0
#define NRF_ERROR_NOT_FOUND 5
#define APP_ERROR_CHECK(code) ((code) == NRF_SUCCESS ? (void)0 : abort())
#define UNUSED_VARIABLE(value) ((void)(value))
#ifndef UNUSED_PARAMETER
#define UNUSED_PARAMETER(name) ((void)(name))
#endif

#define nrf_delay_ms(count) tickloc_sleep((uint64_t)(count) * 1000000)
#define nrf_delay_us(count) tickloc_sleep((uint64_t)(count) * 1000)
#define NRF_LOG_INFO(...) (printf(__VA_ARGS__), (void)putchar('\n'))
#define NRF_LOG_FLUSH() ((void)0)

#define LEDS_CONFIGURE(...) ((void)0)
#define LEDS_ON(...) ((void)0)
#define LEDS_OFF(...) ((void)0)
#define LEDS_INVERT(...) ((void)0)
#define nrf_gpio_cfg_input(...) ((void)0)
#define NRF_GPIO_PIN_NOPULL 0

static inline uint32_t nrf_gpio_pin_read(uint32_t pin) { return pin == DW1000_IRQ && tickloc_interrupt_line(); }

/* Enough for port_platform.h, whose functions the port supplies. */
typedef struct {
    int unused;
} nrf_drv_spi_t, nrf_drv_spi_evt_t;
#define NRF_DRV_SPI_INSTANCE(number) {number}

typedef struct {
    uint32_t receive_pin, transmit_pin, request_pin, clear_pin, flow_control, has_parity, baud;
} app_uart_comm_params_t;
typedef struct {
    enum { APP_UART_DATA_READY, APP_UART_FIFO_ERROR, APP_UART_COMMUNICATION_ERROR } evt_type;
} app_uart_evt_t;
enum { RX_PIN_NUM, TX_PIN_NUM, RTS_PIN_NUM, CTS_PIN_NUM, APP_UART_FLOW_CONTROL_DISABLED, NRF_UART_BAUDRATE_115200 };
#define APP_UART_FIFO_INIT(settings, received, sent, handler, priority, code) ((void)(handler), (code) = NRF_SUCCESS)
#define app_uart_get(byte) ((void)(byte), NRF_ERROR_NOT_FOUND)
#define app_uart_put(byte) (putchar(byte), NRF_SUCCESS)

typedef uint32_t nrf_drv_gpiote_pin_t;
typedef enum { NRF_GPIOTE_POLARITY_LOTOHI = 1 } nrf_gpiote_polarity_t;
typedef struct {
    nrf_gpiote_polarity_t sense;
    int pull;
} nrf_drv_gpiote_in_config_t;
typedef void (*nrf_drv_gpiote_evt_handler_t)(nrf_drv_gpiote_pin_t, nrf_gpiote_polarity_t);
#define GPIOTE_CONFIG_IN_SENSE_LOTOHI(is_accurate) {NRF_GPIOTE_POLARITY_LOTOHI, NRF_GPIO_PIN_NOPULL}
#define nrf_drv_gpiote_is_init() false

__attribute__((weak)) nrf_drv_gpiote_evt_handler_t tickloc_pin_handler;

static inline ret_code_t nrf_drv_gpiote_init(void) { return NRF_SUCCESS; }

static inline ret_code_t nrf_drv_gpiote_in_init(nrf_drv_gpiote_pin_t pin, const nrf_drv_gpiote_in_config_t *settings,
                                                nrf_drv_gpiote_evt_handler_t handler) {
    (void)settings;
    tickloc_pin_handler = pin == DW1000_IRQ ? handler : tickloc_pin_handler;
    return NRF_SUCCESS;
}

static inline void tickloc_on_pin(void) { tickloc_pin_handler(DW1000_IRQ, NRF_GPIOTE_POLARITY_LOTOHI); }

static inline void nrf_drv_gpiote_in_event_enable(nrf_drv_gpiote_pin_t pin, bool interrupts) {
    if (pin == DW1000_IRQ) {
        tickloc_on_interrupt(interrupts ? tickloc_on_pin : NULL, TICKLOC_RISING);
    }
}
#define nrf_drv_gpiote_in_event_disable(pin) nrf_drv_gpiote_in_event_enable(pin, false)

#endif
