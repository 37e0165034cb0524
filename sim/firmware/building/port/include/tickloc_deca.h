/* Stands in for Decawave's port.h, deca_spi.h and the like, where a program's own are not found. */
#ifndef TICKLOC_DECA_H
#define TICKLOC_DECA_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tickloc_cortex.h"

#ifdef __cplusplus
extern "C" {
#endif

/* A program that has no driver of Decawave's can use tickloc_spi_read and tickloc_spi_write. */
int openspi(void);
int closespi(void);
int peripherals_init(void);
void spi_peripheral_init(void);
void port_set_dw1000_slowrate(void);
void port_set_dw1000_fastrate(void);
void port_set_dw_ic_spi_slowrate(void);
void port_set_dw_ic_spi_fastrate(void);
void spi_set_rate_low(void);
void spi_set_rate_high(void);

void reset_DW1000(void);
void reset_DWIC(void);
void port_wakeup_dw1000(void);
void port_wakeup_dw1000_fast(void);
void wakeup_device_with_io(void);

typedef void (*port_deca_isr_t)(void);
void port_set_deca_isr(port_deca_isr_t handler);
void port_set_dwic_isr(port_deca_isr_t handler);
void port_DisableEXT_IRQ(void);
void port_EnableEXT_IRQ(void);
uint32_t port_CheckEXT_IRQ(void);
uint32_t port_GetEXT_IRQStatus(void);

void deca_sleep(unsigned milliseconds);
void Sleep(uint32_t milliseconds);
void sleep_ms(unsigned milliseconds);
uint32_t portGetTickCnt(void);
void lcd_display_str(const char *text);

#ifdef __cplusplus
}
#endif
#endif
