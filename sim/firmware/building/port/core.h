/* What the port's own files share.
 *
 * All that changes with time is thread-local. That keeps it out of the program's data, which idling.c compares, and
 * out of the way of the program's stray writes.
 */
#ifndef TICKLOC_CORE_H
#define TICKLOC_CORE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "tickloc.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The program may define such a function itself. */
#define REPLACEABLE __attribute__((weak))

/* Picoseconds since the program started. */
typedef uint64_t Time;
#define NANOSECOND ((Time)1000)
#define MICROSECOND (1000 * NANOSECOND)
#define MILLISECOND (1000 * MICROSECOND)
#define NEVER UINT64_MAX

static inline Time earlier(Time one, Time other) { return one < other ? one : other; }
static inline Time later(Time one, Time other) { return one > other ? one : other; }

struct Processor {
    Time now;
    /* What a basic block of the program takes. */
    Time block;
    /* When the program must next be stopped, for an interrupt, another task or word with the simulator. */
    Time attention;
    /* While above 0, neither an interrupt nor another task runs. */
    int holds;
    bool is_in_handler;
};
extern __thread struct Processor tl_cpu;

/* What the simulator last said of the chip. */
struct Chip {
    Time heard_at;
    /* Its registers, and its interrupt line, stay as they are until these times. */
    Time steady_until, line_steady_until;
    bool is_interrupting, has_risen;
    /* Whether anything has been sent to it since. */
    bool was_written;
    unsigned writes;
};
extern __thread struct Chip tl_chip;

enum { ON_INTERRUPT = 1, ON_CHANGE = 2 };

/* link.c */
void tl_open_link(void);
double tl_setting(const char *name, double otherwise);
/* The chip's bytes from where a header points. With a size of 0, for a read of unknown length, there are `*left`. */
const uint8_t *tl_read(const void *header, size_t header_size, size_t size, Time duration, size_t *left);
void tl_write(const void *header, size_t header_size, const void *data, size_t size, Time duration);
void tl_pulsed(enum tickloc_pin pin, Time duration);
void tl_print(const char *text, size_t size);
/* Returns when the wait ended, which may be before `until` for one of the `causes`. */
Time tl_wait(Time until, int causes);
void tl_end(int status, const uint64_t *calls, size_t count);

/* processor.c */
void tl_start_processor(void);
Time tl_bus_time(size_t bytes);
Time tl_transaction_time(void);
Time tl_after(uint64_t nanoseconds);
void tl_plan(void);
void tl_attend(void);
/* Do nothing until a time, an interrupt or one of the other `causes`. The program's clock is not moved. */
Time tl_rest(Time until, int causes);
bool tl_has_handler(void);
bool tl_is_interrupt_due(void);

/* idling.c */
void tl_start_idling(void);
/* The program has had an effect, or seen one, so that it is not idle. */
void tl_note_activity(void);
void tl_note_read(void);
/* It has read a clock whose next step comes at this time. */
void tl_note_clock(Time step);
uintptr_t tl_last_place(void);

/* tasks.c */
extern __thread char *tl_stack_top;
Time tl_next_switch(void);
void tl_switch_tasks(void);
bool tl_has_other_tasks(void);

#ifdef __cplusplus
}
#endif
#endif
