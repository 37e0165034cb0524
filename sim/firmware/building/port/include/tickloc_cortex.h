/* Stands in for the few instructions of a Cortex-M that applications name. */
#ifndef TICKLOC_CORTEX_H
#define TICKLOC_CORTEX_H

#include "tickloc.h"

#define __NOP() ((void)0)
#define __WFI() tickloc_await_interrupt()
#define __WFE() tickloc_await_interrupt()
#define __disable_irq() ((void)tickloc_enable_interrupt(0))
#define __enable_irq() ((void)tickloc_enable_interrupt(1))

#endif
