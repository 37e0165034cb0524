/* Stands in for Zephyr: sleeping, threads, semaphores, printk and logging. */
#ifndef TICKLOC_ZEPHYR_H
#define TICKLOC_ZEPHYR_H

#include <errno.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include "tickloc.h"

/* In milliseconds, which is also what k_sleep took before there was this type. */
typedef double k_timeout_t;
#define K_NO_WAIT 0.0
#define K_FOREVER (-1.0)
#define K_USEC(count) ((count) / 1e3)
#define K_MSEC(count) ((double)(count))
#define K_SECONDS(count) ((count) * 1e3)

static inline uint64_t tickloc_timeout(k_timeout_t span) {
    return span < 0 ? TICKLOC_FOREVER : (uint64_t)(span * 1e6 + 0.5);
}

static inline int32_t k_sleep(k_timeout_t span) {
    tickloc_sleep(tickloc_timeout(span));
    return 0;
}
#define k_msleep(count) k_sleep(K_MSEC(count))
#define k_usleep(count) k_sleep(K_USEC(count))
#define k_busy_wait(count) ((void)k_usleep(count))
#define k_yield() tickloc_sleep(0)
#define k_uptime_get() ((int64_t)tickloc_clock(1000000))
#define k_uptime_get_32() ((uint32_t)tickloc_clock(1000000))
#define irq_lock() ((unsigned)tickloc_enable_interrupt(0))
#define irq_unlock(key) ((void)tickloc_enable_interrupt((int)(key)))

struct k_sem {
    volatile int count;
    int most;
};
#define K_SEM_DEFINE(name, count, most) struct k_sem name = {count, most}
#define k_sem_init(semaphore, first, limit) ((semaphore)->count = (first), (semaphore)->most = (limit), 0)
#define k_sem_take(semaphore, span) (tickloc_take(&(semaphore)->count, tickloc_timeout(span)) ? 0 : -EAGAIN)
#define k_sem_give(semaphore) ((void)tickloc_give(&(semaphore)->count, (semaphore)->most))

/* In Zephyr the lower number runs first. The build knows a program with no main by the name tickloc_thread_. */
#define K_THREAD_DEFINE(name, stack, entry, first, second, third, priority, options, delay)                \
    static void tickloc_thread_##name(void *unused) {                                                      \
        (void)unused;                                                                                      \
        k_sleep(delay);                                                                                    \
        ((void (*)(void *, void *, void *))(void (*)(void))entry)((void *)first, (void *)second, (void *)third); \
    }                                                                                                      \
    static __attribute__((constructor)) void tickloc_start_##name(void) {                                  \
        tickloc_task(tickloc_thread_##name, NULL, -(priority));                                            \
    }                                                                                                      \
    extern int tickloc_declared_##name

#define printk printf
#define snprintk snprintf
#define LOG_MODULE_REGISTER(...) extern int tickloc_log_module
#define LOG_MODULE_DECLARE LOG_MODULE_REGISTER
#define LOG_ERR(...) (printf(__VA_ARGS__), (void)putchar('\n'))
#define LOG_WRN LOG_ERR
#define LOG_INF LOG_ERR
#define LOG_DBG(...) ((void)0)
#define LOG_HEXDUMP_DBG(...) ((void)0)
#define LOG_HEXDUMP_INF tickloc_hexdump
#define log_strdup(text) (text)

static inline void tickloc_hexdump(const void *bytes, size_t size, const char *title) {
    printf("%s", title);
    for (size_t at = 0; at < size; at++) {
        printf(" %02x", ((const uint8_t *)bytes)[at]);
    }
    putchar('\n');
}

#ifndef BIT
#define BIT(place) (1u << (place))
#endif
#ifndef ARRAY_SIZE
#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#endif
#define ARG_UNUSED(name) ((void)(name))

#endif
