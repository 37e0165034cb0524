/* Stands in for FreeRTOS: tasks, delays, timers and semaphores. */
#ifndef TICKLOC_FREERTOS_H
#define TICKLOC_FREERTOS_H

#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

#include "tickloc.h"

#ifndef configTICK_RATE_HZ
#define configTICK_RATE_HZ 1000
#endif
#define configMINIMAL_STACK_SIZE 128
#define configMAX_PRIORITIES 32
#define tskIDLE_PRIORITY 0
#define pdFALSE 0
#define pdTRUE 1
#define pdFAIL 0
#define pdPASS 1
#define portMAX_DELAY 0xFFFFFFFFu
#define portTICK_PERIOD_MS (1000 / configTICK_RATE_HZ)
#define pdMS_TO_TICKS(milliseconds) ((TickType_t)((uint64_t)(milliseconds) * configTICK_RATE_HZ / 1000))
#define portYIELD_FROM_ISR(...) ((void)0)
#define taskYIELD() tickloc_sleep(0)
#define taskENTER_CRITICAL(...) ((void)tickloc_enable_interrupt(0))
#define taskEXIT_CRITICAL(...) ((void)tickloc_enable_interrupt(1))
#define portDISABLE_INTERRUPTS taskENTER_CRITICAL
#define portENABLE_INTERRUPTS taskEXIT_CRITICAL
#ifndef UNUSED_PARAMETER
#define UNUSED_PARAMETER(name) ((void)(name))
#endif

#define TICKLOC_TICK (1000000000u / configTICK_RATE_HZ)

typedef uint32_t TickType_t;
typedef int32_t BaseType_t;
typedef uint32_t UBaseType_t;
typedef void *TaskHandle_t;
typedef void (*TaskFunction_t)(void *);

/* A wait ends on a tick. */
static inline uint64_t tickloc_span(TickType_t ticks) {
    uint64_t now = tickloc_clock(1);
    return ticks == portMAX_DELAY ? TICKLOC_FOREVER : ticks ? (uint64_t)ticks * TICKLOC_TICK - now % TICKLOC_TICK : 0;
}

static inline TickType_t xTaskGetTickCount(void) { return (TickType_t)tickloc_clock(TICKLOC_TICK); }
#define xTaskGetTickCountFromISR xTaskGetTickCount

static inline void vTaskDelay(TickType_t ticks) { tickloc_sleep(tickloc_span(ticks)); }

static inline void vTaskDelayUntil(TickType_t *previous, TickType_t period) {
    int32_t left = (int32_t)((*previous += period) - xTaskGetTickCount());
    vTaskDelay(left > 0 ? (TickType_t)left : 0);
}

static inline BaseType_t xTaskCreate(TaskFunction_t function, const char *name, uint32_t stack, void *argument,
                                     UBaseType_t priority, TaskHandle_t *handle) {
    TaskHandle_t task = tickloc_task(function, argument, (int)priority);
    (void)name, (void)stack;
    if (handle) {
        *handle = task;
    }
    return pdPASS;
}
#define xTaskCreatePinnedToCore(function, name, stack, argument, priority, handle, core) \
    xTaskCreate(function, name, stack, argument, priority, handle)
#define vTaskDelete tickloc_end_task

#define vTaskStartScheduler() tickloc_end_task(NULL)

typedef struct {
    volatile int count;
    int most;
} *SemaphoreHandle_t;

static inline SemaphoreHandle_t xSemaphoreCreateCounting(UBaseType_t most, UBaseType_t count) {
    SemaphoreHandle_t semaphore = (SemaphoreHandle_t)malloc(sizeof *semaphore);
    semaphore->count = (int)count;
    semaphore->most = (int)most;
    return semaphore;
}
#define xSemaphoreCreateBinary() xSemaphoreCreateCounting(1, 0)
#define xSemaphoreCreateMutex() xSemaphoreCreateCounting(1, 1)
#define xSemaphoreTake(semaphore, ticks) tickloc_take(&(semaphore)->count, tickloc_span(ticks))
#define xSemaphoreGive(semaphore) tickloc_give(&(semaphore)->count, (semaphore)->most)
#define xSemaphoreGiveFromISR(semaphore, woken) xSemaphoreGive(semaphore)

/* Each timer is a task, which is told when the timer is started or stopped. */
typedef struct tickloc_timer *TimerHandle_t;
struct tickloc_timer {
    volatile int changes;
    bool is_running, repeats;
    TickType_t period;
    void *id;
    void (*callback)(TimerHandle_t);
};

static inline void tickloc_run_timer(void *argument) {
    TimerHandle_t timer = (TimerHandle_t)argument;
    for (;;) {
        if (!tickloc_take(&timer->changes, tickloc_span(timer->is_running ? timer->period : portMAX_DELAY))) {
            timer->is_running = timer->repeats;
            timer->callback(timer);
        }
    }
}

static inline TimerHandle_t tickloc_new_timer(TickType_t period, bool repeats, void *id, void (*call)(TimerHandle_t)) {
    TimerHandle_t timer = (TimerHandle_t)calloc(1, sizeof *timer);
    timer->period = period;
    timer->repeats = repeats;
    timer->id = id;
    timer->callback = call;
    tickloc_task(tickloc_run_timer, timer, configMAX_PRIORITIES - 1);
    return timer;
}
#define xTimerCreate(name, period, repeats, id, call) tickloc_new_timer(period, repeats, id, (void (*)(TimerHandle_t))call)

static inline BaseType_t tickloc_set_timer(TimerHandle_t timer, bool is_running) {
    timer->is_running = is_running;
    tickloc_give(&timer->changes, 1);
    return pdPASS;
}
#define xTimerStart(timer, ticks) tickloc_set_timer(timer, true)
#define xTimerReset xTimerStart
#define xTimerStop(timer, ticks) tickloc_set_timer(timer, false)
#define pvTimerGetTimerID(timer) ((timer)->id)

#endif
