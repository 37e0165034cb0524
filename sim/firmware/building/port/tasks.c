/* Sleeping, and tasks that take turns on the one processor. */
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <ucontext.h>
#include <unistd.h>

#include "core.h"

#define MOST_TASKS 32
#define STACK_SIZE (1 << 20)
/* Tasks of equal priority that are both ready take turns after so long. */
#define SLICE MILLISECOND

struct Task {
    ucontext_t context;
    char *stack_top;
    void (*function)(void *);
    void *argument;
    int priority;
    /* It is ready from this time, or once the count is above 0. */
    Time wakes;
    volatile int *count;
    bool has_ended;
};

__thread char *tl_stack_top;

/* The first is main. */
static __thread struct {
    struct Task tasks[MOST_TASKS];
    int last, current;
    Time switched_at;
    bool has_started, is_choosing;
} state;

static Time ready_from(const struct Task *task) {
    if (task->has_ended || (task != state.tasks && !state.has_started)) {
        return NEVER;
    }
    return task->count && *task->count > 0 ? 0 : task->wakes;
}

Time tl_next_switch(void) {
    Time next = NEVER;
    if (!state.last || state.is_choosing || tl_cpu.is_in_handler || tl_cpu.holds) {
        return next;
    }
    int priority = state.tasks[state.current].priority;
    for (int number = 0; number <= state.last; number++) {
        const struct Task *task = &state.tasks[number];
        if (number != state.current && task->priority >= priority) {
            next = earlier(next, later(ready_from(task), task->priority > priority ? 0 : state.switched_at + SLICE));
        }
    }
    return next;
}

/* The task to run now, or -1. The current one comes last among its equals. */
static int choose(Time *soonest) {
    int best = -1;
    *soonest = NEVER;
    for (int step = 1; step <= state.last + 1; step++) {
        int number = (state.current + step) % (state.last + 1);
        Time from = ready_from(&state.tasks[number]);
        *soonest = earlier(*soonest, from);
        if (from <= tl_cpu.now && (best < 0 || state.tasks[number].priority > state.tasks[best].priority)) {
            best = number;
        }
    }
    return best;
}

void tl_switch_tasks(void) {
    struct Task *old = &state.tasks[state.current];
    Time soonest;
    int next;
    state.is_choosing = true;
    while ((next = choose(&soonest)) < 0) {
        tl_cpu.now = tl_rest(soonest, 0);
        tl_attend();
    }
    state.is_choosing = false;
    state.switched_at = tl_cpu.now;
    state.tasks[next].wakes = 0;
    if (next != state.current) {
        old->stack_top = tl_stack_top;
        state.current = next;
        tl_stack_top = state.tasks[next].stack_top;
        tl_note_activity();
        swapcontext(&old->context, &state.tasks[next].context);
    }
    tl_plan();
}

/* Until a time, or until a count is above 0. */
static void block(Time end, volatile int *count) {
    if (tl_cpu.is_in_handler || tl_cpu.holds) {
        while (tl_cpu.now < end) {
            tl_cpu.now = tl_rest(end, 0);
        }
        return;
    }
    struct Task *task = &state.tasks[state.current];
    task->wakes = end;
    task->count = count;
    tl_switch_tasks();
    task->count = NULL;
}

void tickloc_sleep(uint64_t nanoseconds) { block(tl_after(nanoseconds), NULL); }

int tickloc_take(volatile int *count, uint64_t nanoseconds) {
    for (Time end = tl_after(nanoseconds); *count <= 0; block(end, count)) {
        if (tl_cpu.now >= end) {
            return false;
        }
    }
    --*count;
    return true;
}

int tickloc_give(volatile int *count, int most) {
    if (*count >= most) {
        return false;
    }
    ++*count;
    tl_plan();
    return true;
}

void tickloc_start_tasks(void) {
    state.has_started = true;
    tl_plan();
}

void tickloc_end_task(void *task) {
    (task ? (struct Task *)task : &state.tasks[state.current])->has_ended = true;
    if (state.tasks[state.current].has_ended) {
        state.has_started = true;
        tl_switch_tasks();
    }
}

bool tl_has_other_tasks(void) { return state.last > 0; }

static void run_task(void) {
    struct Task *task = &state.tasks[state.current];
    tl_plan();
    task->function(task->argument);
    tickloc_end_task(NULL);
}

void *tickloc_task(void (*function)(void *), void *argument, int priority) {
    if (state.last == MOST_TASKS - 1) {
        dprintf(STDERR_FILENO, "a program can make at most %d tasks\n", MOST_TASKS - 1);
        abort();
    }
    struct Task *task = &state.tasks[++state.last];
    char *stack = mmap(NULL, STACK_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
    /* Running off its end is a crash. */
    mprotect(stack, (size_t)getpagesize(), PROT_NONE);
    *task = (struct Task){.stack_top = stack + STACK_SIZE, .function = function, .argument = argument};
    task->priority = priority;
    getcontext(&task->context);
    task->context.uc_stack = (stack_t){.ss_sp = stack, .ss_size = STACK_SIZE};
    makecontext(&task->context, run_task, 0);
    tl_plan();
    return task;
}
