/* Counting the program's basic blocks, and skipping the loops in which it only waits.
 *
 * Suppose that the program comes back to one place with its registers, stack, data and heap just as they were, and has
 * had no effect on the way. Then it will go round in the same way until something that it reads changes: the chip, a
 * clock, or what a handler or another task writes. So its time is moved on to that moment.
 */
#define _GNU_SOURCE
#include <malloc.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core.h"

/* A place is watched for a number of blocks that doubles from the first of these to the second. */
#define FIRST_WINDOW 16
#define LONGEST_WINDOW 16384
/* At so many visits to one place in a window, the loop is taken to be doing work. */
#define MOST_VISITS 16
/* A longer loop costs little, and must keep its phase through an interrupt. */
#define LONGEST_PERIOD (200 * MICROSECOND)
#define LARGEST_HEAP ((uintptr_t)1 << 30)

extern char __data_start[], _end[];

static __thread struct {
    /* The watched place is in the outermost function that has run of late, whose frame holds no leftovers. */
    uintptr_t place, frame, last_place;
    unsigned blocks_left, window, visits;
    /* Of the visit that later ones are compared with: the digests, its time, the first read of the chip since, and
     * the first step of a clock that was read since. */
    uint64_t stack, data;
    Time since, first_read, deadline;
    jmp_buf registers;
    char *heap;
} watch;

void tl_start_idling(void) {
    /* The heap is kept short and in one piece, since all of it is compared. */
    mallopt(M_TOP_PAD, 0);
    mallopt(M_MMAP_MAX, 0);
    char *first = malloc(4096);
    malloc_trim(0);
    /* A sanitizer keeps its heap elsewhere. */
    watch.heap = (uintptr_t)sbrk(0) - (uintptr_t)first < LARGEST_HEAP ? first : NULL;
    tl_note_activity();
}

void tl_note_activity(void) {
    watch.place = watch.frame = 0;
    watch.window = FIRST_WINDOW;
}

void tl_note_read(void) { watch.first_read = earlier(watch.first_read, tl_cpu.now); }

void tl_note_clock(Time step) { watch.deadline = earlier(watch.deadline, step); }

uintptr_t tl_last_place(void) { return watch.last_place; }

static uint64_t digest(uint64_t sum, const void *start, const void *end) {
    for (const char *at = start; at + sizeof sum <= (const char *)end; at += sizeof sum) {
        uint64_t word;
        __builtin_memcpy(&word, at, sizeof word);
        sum = (sum ^ word) * 0x9E3779B97F4A7C15u;
        sum ^= sum >> 32;
    }
    return sum;
}

static uint64_t data_digest(void) {
    uint64_t sum = digest(1, __data_start, _end);
    return watch.heap ? digest(sum, watch.heap, sbrk(0)) : sum;
}

static void skip(Time period) {
    Time start = tl_cpu.now, until = earlier(watch.deadline, tl_next_switch());
    Time read_after = watch.first_read == NEVER ? NEVER : watch.first_read - watch.since;
    Time end = until > start ? tl_rest(until, read_after == NEVER ? 0 : ON_CHANGE) : start;
    if (end < until && read_after != NEVER && !tl_is_interrupt_due()) {
        /* It goes on with the very round whose read is the first to see the change. */
        Time unseen = end - start > read_after ? end - start - read_after : 0;
        end = start + (unseen + period - 1) / period * period;
    }
    tl_cpu.now = end;
    tl_note_activity();
    tl_attend();
}

static __attribute__((noinline)) void compare(void) {
    uint64_t stack = digest(1, watch.registers, watch.registers + 1);
    stack = digest(stack, (char *)watch.frame, tl_stack_top);
    Time period = tl_cpu.now - watch.since;
    bool is_alike = watch.visits && stack == watch.stack && period <= LONGEST_PERIOD;
    bool is_kept = (watch.visits & (watch.visits + 1)) == 0;
    uint64_t data = is_alike || is_kept ? data_digest() : 0;
    if (is_alike && data == watch.data) {
        skip(period);
        return;
    }
    /* Visits 1, 2, 4, 8 and so on are kept, which finds a cycle of any length and after any lead-in. */
    if (is_kept) {
        watch.stack = stack;
        watch.data = data;
        watch.since = tl_cpu.now;
        watch.first_read = watch.deadline = NEVER;
    }
    if (++watch.visits == MOST_VISITS) {
        watch.place = 0;
    } else {
        watch.blocks_left = watch.window;
    }
}

/* It has no variables, so the registers that it saves are still the program's. */
static __attribute__((noinline)) void visit(void) {
    _setjmp(watch.registers);
    compare();
}

/* The compiler calls this at the start of each of the program's basic blocks. */
void __sanitizer_cov_trace_pc(void) {
    uintptr_t place = (uintptr_t)__builtin_return_address(0);
    /* Above this function's saved frame pointer and return address. */
    uintptr_t frame = (uintptr_t)__builtin_frame_address(0) + 2 * sizeof(void *);
    watch.last_place = place;
    tl_cpu.now += tl_cpu.block;
    if (tl_cpu.now >= tl_cpu.attention) {
        tl_attend();
    } else if (place == watch.place && frame == watch.frame) {
        visit();
    } else if (frame > watch.frame || !--watch.blocks_left) {
        watch.window *= frame <= watch.frame && watch.window < LONGEST_WINDOW ? 2 : 1;
        watch.blocks_left = watch.window;
        watch.place = place;
        watch.frame = frame;
        watch.visits = 0;
    }
}
