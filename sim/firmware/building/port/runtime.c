/* How a program starts and ends, and those parts of the C library that must not see the real world. */
#define _GNU_SOURCE
#include <ctype.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>
#include <unwind.h>

#include "core.h"

#define MOST_CALLS 64
#define GIGA 1000000000u
/* A start bit, eight of data and a stop bit. */
#define SERIAL_BITS 10

static __thread struct {
    Time character;
    uint64_t calls[MOST_CALLS + 1];
    size_t call_count;
    char signal_stack[1 << 16];
} state;

/* The generators are part of the program's data, so that a loop which draws from one is not idle. */
static uint64_t noise, sequence = 1;

uint32_t tickloc_address(void) { return (uint32_t)tl_setting("TICKLOC_ADDRESS", 0); }

const char *tickloc_name(void) { return getenv("TICKLOC_NODE"); }

double tickloc_option(const char *name, double otherwise) {
    char variable[200];
    int start = snprintf(variable, sizeof variable, "TICKLOC_OPTION_");
    snprintf(variable + start, sizeof variable - (size_t)start, "%s", name);
    for (char *letter = variable + start; *letter; letter++) {
        *letter = (char)tolower((unsigned char)*letter);
    }
    return tl_setting(variable, otherwise);
}

/* Knuth's 64-bit linear congruential generator. */
static uint32_t draw(uint64_t *generator) {
    *generator = *generator * 6364136223846793005u + 1;
    return (uint32_t)(*generator >> 32);
}

uint32_t tickloc_random(void) { return draw(&noise); }

/* As on a board, every node draws the same numbers unless it seeds them. */
REPLACEABLE int rand(void) { return (int)(draw(&sequence) & RAND_MAX); }
REPLACEABLE void srand(unsigned seed) { sequence = seed; }
REPLACEABLE long random(void) { return (long)(draw(&sequence) & RAND_MAX); }
REPLACEABLE void srandom(unsigned seed) { sequence = seed; }

REPLACEABLE time_t time(time_t *copy) {
    time_t seconds = (time_t)tickloc_clock(GIGA);
    return copy ? *copy = seconds : seconds;
}

REPLACEABLE clock_t clock(void) { return (clock_t)tickloc_clock(GIGA / CLOCKS_PER_SEC); }

REPLACEABLE int clock_gettime(clockid_t which, struct timespec *now) {
    uint64_t nanoseconds = tickloc_clock(1);
    (void)which;
    *now = (struct timespec){(time_t)(nanoseconds / GIGA), (long)(nanoseconds % GIGA)};
    return 0;
}

REPLACEABLE int gettimeofday(struct timeval *restrict now, void *restrict zone) {
    uint64_t microseconds = tickloc_clock(1000);
    (void)zone;
    *now = (struct timeval){(time_t)(microseconds / 1000000), (suseconds_t)(microseconds % 1000000)};
    return 0;
}

REPLACEABLE unsigned sleep(unsigned seconds) {
    tickloc_sleep((uint64_t)seconds * GIGA);
    return 0;
}

REPLACEABLE int usleep(useconds_t microseconds) {
    tickloc_sleep((uint64_t)microseconds * 1000);
    return 0;
}

REPLACEABLE int nanosleep(const struct timespec *span, struct timespec *left) {
    (void)left;
    tickloc_sleep((uint64_t)span->tv_sec * GIGA + (uint64_t)span->tv_nsec);
    return 0;
}

static ssize_t write_console(void *cookie, const char *text, size_t size) {
    (void)cookie;
    tl_cpu.now += size * state.character;
    tl_print(text, size);
    return (ssize_t)size;
}

static _Unwind_Reason_Code add_call(struct _Unwind_Context *context, void *unused) {
    int is_exact;
    uintptr_t address = _Unwind_GetIPInfo(context, &is_exact);
    (void)unused;
    /* A return address lies after its call. */
    state.calls[state.call_count++] = address - !is_exact;
    return state.call_count < MOST_CALLS ? _URC_NO_REASON : _URC_END_OF_STACK;
}

static void end_here(int status) {
    state.calls[state.call_count++] = tl_last_place();
    tl_end(status, state.calls, state.call_count);
}

static void on_signal(int number) {
    static __thread int first;
    /* Following a wild jump back may itself crash. */
    if (!first) {
        first = number;
        _Unwind_Backtrace(add_call, NULL);
    }
    end_here(-first);
}

static void on_end(int status, void *unused) {
    (void)unused;
    _Unwind_Backtrace(add_call, NULL);
    end_here(status);
}

static void catch_crashes(void) {
    static const int signals[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT, SIGTRAP};
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_ONSTACK | SA_NODEFER};
    sigaltstack(&(stack_t){.ss_sp = state.signal_stack, .ss_size = sizeof state.signal_stack}, NULL);
    for (size_t number = 0; number < sizeof signals / sizeof *signals; number++) {
        sigaction(signals[number], &action, NULL);
    }
    on_exit(on_end, NULL);
}

/* Before the constructors of the program's own objects. */
static __attribute__((constructor(101))) void start(int count, char **arguments) {
    double baud = tl_setting("TICKLOC_BAUD", 0);
    (void)count;
    tl_stack_top = (char *)arguments;
    tl_open_link();
    tl_start_processor();
    catch_crashes();
    noise = strtoull(getenv("TICKLOC_SEED"), NULL, 10);
    state.character = baud ? (Time)(SERIAL_BITS * 1e12 / baud) : 0;
    stdout = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_console});
    setvbuf(stdout, NULL, _IONBF, 0);
    tl_start_idling();
}

int __real_main(int count, char **arguments);

/* Tasks and the interrupt handler outlive main. */
int __wrap_main(int count, char **arguments) {
    tl_stack_top = __builtin_frame_address(0);
#ifdef TICKLOC_THREADS
    tickloc_start_tasks();
#endif
    int status = __real_main(count, arguments);
    if (tl_has_other_tasks() || (tl_has_handler() && !status)) {
        tickloc_end_task(NULL);
    }
    return status;
}

#ifdef TICKLOC_THREADS
REPLACEABLE int main(void) { return 0; }
#endif
