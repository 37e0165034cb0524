/* The program's end of the link to the simulator, which docs/reference/firmware-link.md describes. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "core.h"

enum { VERSION = 1 };
enum { HELLO, READ, WRITE, WAIT, PULSE, PRINT, END };
enum { INTERRUPTING = 1, RISEN = 2, CHANGED = 4, LASTING = 8, VARYING = 16, NO_STATUS = 32, ONLY_STATUS = 64 };
enum { IMAGE_SIZE = 1 << 16, LONGEST_DATA = 1 << 14, LONGEST_HEADER = 255, PLACES = 256 };

/* No frame begins or ends sooner after a write, so the interrupt line can wait for this long. */
#define AFTER_A_WRITE (50 * MICROSECOND)

struct Request {
    uint8_t kind, header_size;
    uint16_t size;
    uint32_t argument;
    uint64_t time;
};

struct Reply {
    uint64_t time, steady_until;
    int32_t address;
    uint32_t flags;
    uint8_t data[LONGEST_DATA];
};

__thread struct Chip tl_chip;

static __thread struct {
    int input, output;
    const uint8_t *image;
    /* Requests that need no reply wait here, until one does. */
    uint8_t outbox[3 * LONGEST_DATA];
    size_t used;
    struct Reply reply;
    /* Where in the image earlier reads found their bytes, by their header and size. */
    struct {
        uint64_t key;
        int32_t address;
        bool has_status;
    } places[PLACES];
    /* Drivers clear the status before they read a frame. These writes are known to do no more, so only the status in
     * the image is stale after them. */
    uint64_t clearing[PLACES], last_write;
    bool is_status_stale;
} state;

double tl_setting(const char *name, double otherwise) {
    const char *text = getenv(name);
    char *end;
    double value = text ? strtod(text, &end) : 0;
    if (text && (end == text || *end)) {
        dprintf(STDERR_FILENO, "%s is no number: %s\n", name, text);
        exit(1);
    }
    return text ? value : otherwise;
}

/* The program may have functions of its own named read and write. */
static size_t transfer(long call, int file, void *bytes, size_t size) {
    long count;
    while ((count = syscall(call, file, bytes, size)) < 0 && errno == EINTR) {
    }
    if (count <= 0) {
        _exit(0); /* The run is over. */
    }
    return (size_t)count;
}

static void flush(void) {
    for (size_t sent = 0; sent < state.used;) {
        sent += transfer(SYS_write, state.output, state.outbox + sent, state.used - sent);
    }
    state.used = 0;
}

static void append(const void *bytes, size_t size) {
    if (size) {
        memcpy(state.outbox + state.used, bytes, size);
        state.used += size;
    }
}

static void post(int kind, uint32_t argument, const void *header, size_t header_size, const void *data, size_t size) {
    struct Request request = {(uint8_t)kind, (uint8_t)header_size, (uint16_t)size, argument, tl_cpu.now / NANOSECOND};
    append(&request, sizeof request);
    append(header, header_size);
    append(data, kind == READ ? 0 : size);
}

static Time from_nanoseconds(uint64_t count) { return count < NEVER / NANOSECOND ? count * NANOSECOND : NEVER; }

static uint32_t as_argument(Time duration) { return (uint32_t)earlier(duration / NANOSECOND, UINT32_MAX); }

static uint64_t key_of(const void *header, size_t header_size, size_t size) {
    uint64_t key = (uint64_t)1 << 63 | (uint64_t)size << 40 | (uint64_t)header_size << 32;
    memcpy(&key, header, header_size < 4 ? header_size : 4);
    return key;
}

static size_t place_of(uint64_t key) { return (size_t)(key * 0x9E3779B97F4A7C15u >> 32) % PLACES; }

static void await_reply(size_t size) {
    struct Reply *reply = &state.reply;
    flush();
    for (size_t got = 0, wanted = offsetof(struct Reply, data) + size; got < wanted;) {
        got += transfer(SYS_read, state.input, (uint8_t *)reply + got, wanted - got);
    }
    tl_chip.heard_at = from_nanoseconds(reply->time);
    tl_chip.steady_until = tl_chip.line_steady_until = from_nanoseconds(reply->steady_until);
    tl_chip.is_interrupting = reply->flags & INTERRUPTING;
    tl_chip.has_risen |= (reply->flags & RISEN) != 0;
    tl_chip.was_written = state.is_status_stale = false;
    if (reply->flags & ONLY_STATUS) {
        state.clearing[place_of(state.last_write)] = state.last_write;
    }
    if (reply->flags & (CHANGED | VARYING)) {
        tl_note_activity();
    }
    tl_plan();
}

Time tl_wait(Time until, int causes) {
    uint64_t end = until == NEVER ? UINT64_MAX : (until + NANOSECOND - 1) / NANOSECOND;
    post(WAIT, (uint32_t)causes, NULL, 0, &end, sizeof end);
    await_reply(0);
    return later(tl_chip.heard_at, tl_cpu.now);
}

static void post_effect(int kind, Time duration, const void *header, size_t header_size, const void *data, size_t size) {
    if (state.used > LONGEST_DATA) {
        tl_wait(tl_cpu.now, 0);
    }
    post(kind, as_argument(duration), header, header_size, data, size);
    tl_note_activity();
    if (kind != PRINT) {
        state.last_write = kind == WRITE ? key_of(header, header_size, size) : 0;
        state.is_status_stale = true;
        if (kind != WRITE || state.clearing[place_of(state.last_write)] != state.last_write) {
            tl_chip.steady_until = 0;
        }
        tl_chip.line_steady_until = earlier(tl_chip.line_steady_until, tl_cpu.now + AFTER_A_WRITE);
        tl_chip.was_written = true;
        tl_chip.writes++;
        tl_plan();
    }
}

static void check_size(size_t header_size, size_t size) {
    if (header_size > LONGEST_HEADER || size > LONGEST_DATA) {
        dprintf(STDERR_FILENO, "an SPI transaction of %zu bytes is longer than any register\n", header_size + size);
        abort();
    }
}

void tl_write(const void *header, size_t header_size, const void *data, size_t size, Time duration) {
    check_size(header_size, size);
    post_effect(WRITE, duration, header, header_size, data, size);
}

void tl_pulsed(enum tickloc_pin pin, Time duration) {
    uint8_t number = (uint8_t)pin;
    post_effect(PULSE, duration, NULL, 0, &number, 1);
}

void tl_print(const char *text, size_t size) {
    for (size_t part; size; text += part, size -= part) {
        part = size < LONGEST_DATA ? size : LONGEST_DATA;
        post_effect(PRINT, 0, NULL, 0, text, part);
    }
}

const uint8_t *tl_read(const void *header, size_t header_size, size_t size, Time duration, size_t *left) {
    check_size(header_size, size);
    uint64_t key = key_of(header, header_size, size);
    size_t place = place_of(key);
    bool is_stale = tl_cpu.now >= tl_chip.steady_until || (state.is_status_stale && state.places[place].has_status);
    int32_t address = state.places[place].address;
    tl_note_read();
    if (state.places[place].key != key || is_stale) {
        post(READ, as_argument(duration), header, header_size, NULL, size);
        await_reply(size);
        address = state.reply.address;
        if (state.reply.flags & LASTING && (size_t)address + size <= IMAGE_SIZE) {
            state.places[place].key = key;
            state.places[place].address = address;
            state.places[place].has_status = !(state.reply.flags & NO_STATUS);
        }
        if (size || address < 0) {
            *left = size;
            return state.reply.data;
        }
    }
    *left = IMAGE_SIZE - (size_t)address;
    return state.image + address;
}

void tl_end(int status, const uint64_t *calls, size_t count) {
    post(END, (uint32_t)status, NULL, 0, calls, count * sizeof *calls);
    flush();
    _exit(status != 0);
}

void tl_open_link(void) {
    int image = (int)tl_setting("TICKLOC_IMAGE", -1);
    if (image < 0) {
        fputs("This is firmware for tickloc. Run it as Firmware(path), or name it in a scenario.\n", stderr);
        _exit(2);
    }
    /* Had the simulator died before this, the first request would find the link closed. */
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    state.image = mmap(NULL, IMAGE_SIZE, PROT_READ, MAP_SHARED, image, 0);
    /* The program itself reads nothing, and what it writes past stdio is kept with its errors. */
    state.input = fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 3);
    state.output = fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 3);
    dup2(STDERR_FILENO, STDOUT_FILENO);
    if (state.image == MAP_FAILED || !freopen("/dev/null", "r", stdin)) {
        perror("the link could not be opened");
        _exit(2);
    }
    post(HELLO, VERSION, NULL, 0, TICKLOC_CHIP, strlen(TICKLOC_CHIP));
    flush();
}
