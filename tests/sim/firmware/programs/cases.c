/* Many small programs in one. An option chooses among them. */
#include <assert.h>
#include <limits.h>
#include <time.h>
#include <unistd.h>

#include "FreeRTOS.h"
#include "port.h"
#include "radio.h"

#define CASE(name) if (tickloc_option(#name, 0))
#define RXFCG 0x4000u

static volatile int flag, zero, *nothing;
static void (*nowhere)(void);
static char small[4];
static SemaphoreHandle_t semaphore;

static int deeper(int depth) { return deeper(depth + 1) + 1; }

static uint32_t status(void) {
    uint32_t bits;
    tickloc_spi_read("\x0F", 1, &bits, 4);
    return bits;
}

static void on_frame(void) {
    puts("handler");
    tickloc_spi_write("\x8F", 1, &(uint32_t){RXFCG}, 4);
    radio_listen(0);
    flag = 1;
}

static void listen_with_interrupts(void) {
    radio_start(2);
    tickloc_spi_write("\x8E", 1, &(uint32_t){RXFCG}, 4);
    port_set_deca_isr(on_frame);
    radio_listen(0);
}

static void busy(void *unused) {
    for (unsigned count = 0;; count++) {
    }
}

static void giver(void *unused) {
    for (TickType_t last = 0;;) {
        vTaskDelayUntil(&last, 10);
        xSemaphoreGive(semaphore);
        puts("given");
    }
}

static void taker(void *unused) {
    while (xSemaphoreTake(semaphore, portMAX_DELAY)) {
        puts("taken");
    }
}

static void on_timer(TimerHandle_t timer) { puts("timer"); }

static void wait_and_work(void) {
    CASE(empty_loop) while (1) {}
    CASE(goto_loop) { again: goto again; }
    CASE(flag_loop) while (!flag);
    CASE(endless_count) busy(NULL);
    CASE(counting_loop) { for (register int count = 0; count < 100000; count++); puts("done"); }
    CASE(heap_loop) { int *count = calloc(1, sizeof *count); while (++*count < 100000); puts("done"); }
    CASE(random_loop) { while (rand() % 50000); puts("done"); }
    CASE(clock_loop) { while (portGetTickCnt() < 250); puts("done"); }
    CASE(polling) {
        unsigned rounds = 0, step = (unsigned)tickloc_option("step", 0);
        radio_start(2);
        radio_listen(0);
        while (!(status() & RXFCG)) {
            rounds += step;
        }
        puts("heard");
    }
    CASE(interrupts) {
        listen_with_interrupts();
        while (!flag);
        puts("woken");
        port_DisableEXT_IRQ();
        deca_sleep(20);
        puts("enabling");
        port_EnableEXT_IRQ();
    }
    CASE(busy_interrupts) { listen_with_interrupts(); busy(NULL); }
    CASE(rtos) {
        semaphore = xSemaphoreCreateBinary();
        xTaskCreate(busy, "", 0, NULL, 1, NULL);
        xTaskCreate(taker, "", 0, NULL, 2, NULL);
        xTaskCreate(giver, "", 0, NULL, 3, NULL);
        xTimerStart(xTimerCreate("", 7, pdTRUE, NULL, on_timer), 0);
        vTaskStartScheduler();
    }
}

static void fail(void) {
    CASE(null) { puts("before"); *nothing = 1; }
    CASE(division) { puts("before"); flag = 1000 / zero; }
    CASE(wild_call) { puts("before"); nowhere(); }
    CASE(recursion) { puts("before"); deeper(0); }
    CASE(assertion) { puts("before"); assert(zero == 1); }
    CASE(exit) { puts("before"); exit(3); }
    CASE(overflow) memset(small, 0, 5 + zero);
    CASE(index) small[4 + zero] = 1;
    CASE(blocked) pause();
}

int main(void) {
    CASE(identity) printf("%s %u %u\n", tickloc_name(), tickloc_address(), tickloc_random());
    CASE(clocks) {
        sleep(100);
        printf("%d %u ", (int)time(NULL), portGetTickCnt());
        usleep(250000);
        printf("%d\nno end", (int)(clock() / (CLOCKS_PER_SEC / 1000)));
    }
    CASE(timing) {
        char bytes[100];
        puts("one");
        tickloc_spi_read("\x11", 1, bytes, sizeof bytes);
        puts("two");
        for (int count = 0; count < 100000; count++);
        puts("end");
    }
    CASE(widths) {
        typedef unsigned long uint32;
        uint32 before = 0xFFFFFFF0UL, after = 0x10;
        printf("%d %d %d %lu %ld %lu %d %d\n", (int)sizeof(long), (int)sizeof(long long), (int)sizeof(long double),
               after - before, -5L, ULONG_MAX, ~0UL == before + 15, (int)sizeof(UINT64_C(1)));
    }
    wait_and_work();
    usleep(500000);
    fail();
}
