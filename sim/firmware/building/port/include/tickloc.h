/* What a program can ask of the simulator. Every source file sees this header without including it. */
#ifndef TICKLOC_H
#define TICKLOC_H

#ifdef __cplusplus
extern "C" {
#endif

/* No header is included here, since a source may want to define feature macros before its first. */
typedef __UINT32_TYPE__ tickloc_u32;
typedef __UINT64_TYPE__ tickloc_u64;

/* This node's address and name. */
tickloc_u32 tickloc_address(void);
const char *tickloc_name(void);
/* A number among the run's options, or `otherwise` if there is none of that name. */
double tickloc_option(const char *name, double otherwise);
/* Random bits, which differ with the seed and the node. */
tickloc_u32 tickloc_random(void);

/* The time since the program started, in whole steps of so many nanoseconds. */
tickloc_u64 tickloc_clock(tickloc_u64 step);
/* Let nanoseconds pass. Interrupts are served meanwhile, and other tasks run. */
void tickloc_sleep(tickloc_u64 nanoseconds);

/* One SPI transaction: a header, and then data to write or to read. */
void tickloc_spi_write(const void *header, tickloc_u32 header_size, const void *data, tickloc_u32 size);
void tickloc_spi_read(const void *header, tickloc_u32 header_size, void *data, tickloc_u32 size);
/* Ask for a rate in hertz. The board's spi_rate is the most. */
void tickloc_spi_rate(double rate);

/* Hold one of the chip's pins active for some nanoseconds. */
enum tickloc_pin { TICKLOC_SELECT, TICKLOC_WAKE_UP, TICKLOC_RESET };
void tickloc_pulse(enum tickloc_pin pin, tickloc_u64 nanoseconds);

/* Call a handler when the chip's interrupt line rises. With TICKLOC_HIGH, one that has written to the chip is called
 * again if the line is still high. */
enum tickloc_trigger { TICKLOC_RISING, TICKLOC_HIGH };
void tickloc_on_interrupt(void (*handler)(void), enum tickloc_trigger trigger);
/* Returns whether the interrupt was enabled before. One that comes while it is disabled is served afterwards. */
int tickloc_enable_interrupt(int is_enabled);
int tickloc_interrupt_line(void);
/* Rest until the interrupt, or for a millisecond at most, as a system tick would allow. */
void tickloc_await_interrupt(void);

/* For the stand-ins for operating systems. The task of higher priority runs, and equal ones take turns. None runs
 * before tickloc_start_tasks, or the end of main. */
#define TICKLOC_FOREVER (~(tickloc_u64)0)
void *tickloc_task(void (*function)(void *), void *argument, int priority);
void tickloc_start_tasks(void);
/* End a task, or with a null pointer the current one. */
void tickloc_end_task(void *task);
/* A semaphore: take one from its count, waiting for at most some nanoseconds, or add one. Both say if they could. */
int tickloc_take(volatile int *count, tickloc_u64 nanoseconds);
int tickloc_give(volatile int *count, int most);

#ifdef __cplusplus
}
#endif
#endif
