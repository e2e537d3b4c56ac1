#include "core/log_output.h"

#include "core/file.h"
#include "core/loop.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define RETRY_FIRST 5
#define RETRY_LONGEST 100
/* A process that exits waits this long at most, and not at all for a reader that has stalled. */
#define EXIT_WAIT (2 * TB_SECOND)
#define STALLED_AFTER TB_SECOND

/* How to write to stderr without blocking. O_NONBLOCK is never set on the open file that we
 * inherit, because the shell and other programs use that too. */
typedef enum {
    WHOLE_LINES,  /* A file, or a pipe that we have opened again. It takes a line whole or not. */
    OWN_TERMINAL, /* A terminal that we have opened again. */
    SOCKET,
    /* These two belong to another user, so we cannot open them again, and ask poll() for room. */
    FOREIGN_PIPE,
    FOREIGN_TERMINAL,
} output_kind_t;

/* Any process can write here, so no value is used as a size or an index. */
typedef struct {
    _Atomic uint64_t dropped, unreported;
    _Atomic tb_ms_t full_since; /* 0 while stderr takes what it is offered. */
    /* Unless the kind is WHOLE_LINES, one process writes at a time, until its line is whole. */
    _Atomic pid_t writer;
    _Atomic bool is_mid_line, is_json;
} shared_t;

static shared_t unshared;
static shared_t *shared = &unshared;
static int shared_fd = -1;

static struct {
    output_kind_t kind;
    pid_t thread; /* The one that runs the loop, and so may use the backlog. 0 before the start. */
    /* It is not allocated, so that "out of memory" can be logged. Unused pages cost nothing. */
    struct {
        char data[TB_LOG_BACKLOG_MAX];
        size_t len;
    } backlog;
    bool has_begun_line; /* A part of the backlog's first line has been written. */
    tb_timer_t *retry;
    tb_ms_t retry_delay;
} output;

/* ---- Writing ---- */

/* As write(), but fails with EAGAIN in place of blocking. */
static ssize_t write_some(tb_str_t bytes) {
    if (output.kind == SOCKET)
        return send(STDERR_FILENO, bytes.ptr, bytes.len, MSG_DONTWAIT | MSG_NOSIGNAL);
    if ((output.kind == FOREIGN_PIPE || output.kind == FOREIGN_TERMINAL) &&
        poll(&(struct pollfd){STDERR_FILENO, .events = POLLOUT}, 1, 0) != 1) {
        errno = EAGAIN;
        return -1;
    }
    /* poll() promises room for PIPE_BUF bytes in a pipe, but only for one in a terminal. */
    return write(STDERR_FILENO, bytes.ptr, output.kind == FOREIGN_TERMINAL ? 1 : bytes.len);
}

static void count_dropped_line(void) {
    shared->dropped++;
    shared->unreported++;
}

static bool become_writer(void) {
    pid_t writer = 0;
    return output.kind == WHOLE_LINES ||
           atomic_compare_exchange_strong(&shared->writer, &writer, output.thread) ||
           writer == output.thread;
}

static void release_writer(pid_t writer) {
    atomic_compare_exchange_strong(&shared->writer, &writer, 0);
}

typedef enum { WRITTEN, MUST_WAIT, FAILED } write_result_t;

/* Takes from `line` what it writes. */
static write_result_t write_line(tb_str_t *line) {
    while (line->len > 0) {
        /* A line that was cut short, as by a full disk, must not spoil the next one. */
        const bool ends_cut_line = shared->is_mid_line && !output.has_begun_line;
        const ssize_t written = write_some(ends_cut_line ? TB_STR("\n") : *line);
        if (written <= 0)
            return written < 0 && (errno == EAGAIN || errno == EINTR) ? MUST_WAIT : FAILED;
        if (!ends_cut_line) {
            *line = tb_str_skip(*line, (size_t)written);
            output.has_begun_line = line->len > 0;
        }
        shared->is_mid_line = output.has_begun_line;
        shared->full_since = 0;
    }
    return WRITTEN;
}

/* Returns what became of the last line that it tried. */
static write_result_t write_backlog(void) {
    write_result_t result = WRITTEN;
    size_t done = 0;
    while (done < output.backlog.len && result != MUST_WAIT) {
        const char *start = output.backlog.data + done;
        const char *end = (const char *)memchr(start, '\n', output.backlog.len - done) + 1;
        tb_str_t rest = {start, (size_t)(end - start)};
        result = become_writer() ? write_line(&rest) : MUST_WAIT;
        if (result == FAILED) {
            count_dropped_line();
            output.has_begun_line = false;
            rest.len = 0;
        }
        done += (size_t)(end - start) - rest.len;
    }
    if (!output.has_begun_line)
        release_writer(output.thread);
    if (result == MUST_WAIT && shared->full_since == 0)
        shared->full_since = tb_clock_now();
    output.backlog.len -= done;
    if (done > 0)
        memmove(output.backlog.data, output.backlog.data + done, output.backlog.len);
    return result;
}

static void flush(void) {
    const write_result_t result = write_backlog();
    if (result == MUST_WAIT && !tb_timer_is_set(output.retry)) {
        output.retry_delay =
            tb_backoff(shared->full_since + RETRY_FIRST < tb_clock_now() ? output.retry_delay : 0,
                       RETRY_FIRST, RETRY_LONGEST);
        tb_timer_set(output.retry, output.retry_delay);
    }
    const uint64_t dropped = result == WRITTEN ? atomic_exchange(&shared->unreported, 0) : 0;
    if (dropped > 0)
        tb_log_at_any_level(TB_WARN,
                            "dropped %" PRIu64 " lines of the process log, because standard error "
                            "did not take them; check what reads it",
                            dropped);
}

static void on_retry(void *unused) {
    (void)unused;
    if (output.backlog.len > 0)
        flush();
}

/* False on a library's thread, and in a child between fork and exec. */
static bool is_on_loop_thread(void) {
    return output.thread == (pid_t)syscall(SYS_gettid);
}

void tb_log_output_write(tb_str_t line) {
    if (output.thread == 0) {
        tb_write_all(STDERR_FILENO, line);
    } else if (!is_on_loop_thread()) {
        for (ssize_t written; line.len > 0 && (written = write_some(line)) > 0;)
            line = tb_str_skip(line, (size_t)written);
        if (line.len > 0)
            count_dropped_line();
    } else if (output.backlog.len + line.len > TB_LOG_BACKLOG_MAX) {
        count_dropped_line();
    } else {
        memcpy(output.backlog.data + output.backlog.len, line.ptr, line.len);
        output.backlog.len += line.len;
        flush();
    }
}

void tb_log_output_finish(void) {
    if (!is_on_loop_thread())
        return;
    const tb_ms_t deadline = tb_clock_now() + EXIT_WAIT;
    while (output.backlog.len > 0 && tb_clock_now() < deadline) {
        flush();
        const tb_ms_t full_since = shared->full_since;
        if (output.backlog.len == 0 || (full_since && full_since + STALLED_AFTER < tb_clock_now()))
            break;
        poll(NULL, 0, RETRY_FIRST);
    }
    for (size_t i = 0; i < output.backlog.len; i++)
        if (output.backlog.data[i] == '\n')
            count_dropped_line();
    output.backlog.len = 0;
}

/* ---- Starting ---- */

/* Replaces stderr with an open file of our own for the same pipe or terminal. */
static bool open_again(void) {
    const int fd = open("/proc/self/fd/2", O_WRONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    const bool ok = fd >= 0 && dup2(fd, STDERR_FILENO) >= 0;
    tb_close(fd);
    return ok;
}

static output_kind_t prepare_stderr(void) {
    struct stat status = {0};
    fstat(STDERR_FILENO, &status);
    if (S_ISSOCK(status.st_mode))
        return SOCKET;
    if (S_ISFIFO(status.st_mode))
        return open_again() ? WHOLE_LINES : FOREIGN_PIPE;
    if (!isatty(STDERR_FILENO))
        return WHOLE_LINES;
    /* To open a terminal's master side again would make a new terminal. */
    const bool is_master_side = ioctl(STDERR_FILENO, TIOCGPTN, &(unsigned){0}) == 0;
    return !is_master_side && open_again() ? OWN_TERMINAL : FOREIGN_TERMINAL;
}

static void log_for_libevent(int severity, const char *text) {
    tb_log(severity == EVENT_LOG_ERR    ? TB_ERROR
           : severity == EVENT_LOG_WARN ? TB_WARN
                                        : TB_DEBUG,
           "libevent: %s", text);
}

void tb_log_output_start(void) {
    if (output.thread)
        return;
    event_set_log_callback(log_for_libevent);
    output.retry = tb_timer_new(on_retry, NULL);
    output.kind = prepare_stderr();
    output.thread = (pid_t)syscall(SYS_gettid);
    atexit(tb_log_output_finish);
}

/* ---- Shared memory ---- */

static void map_shared(int fd) {
    void *memory = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (memory == MAP_FAILED)
        tb_die("cannot map the process log's shared memory: %s", strerror(errno));
    shared = memory;
}

void tb_log_output_share(void) {
    shared_fd = memfd_create("process log", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (shared_fd < 0 || !tb_write_all(shared_fd, TB_BYTES_OF(unshared)) ||
        fcntl(shared_fd, F_ADD_SEALS, F_SEAL_GROW | F_SEAL_SHRINK | F_SEAL_SEAL) != 0)
        tb_die("cannot make shared memory: %s", strerror(errno));
    map_shared(shared_fd);
}

int tb_log_output_shared_fd(void) {
    return shared_fd;
}

void tb_log_output_join(int fd) {
    map_shared(fd);
    tb_close(fd);
}

void tb_log_output_reap(pid_t pid) {
    release_writer(pid);
}

void tb_log_set_format(tb_log_format_t format) {
    shared->is_json = format == TB_LOG_JSON;
}

tb_log_format_t tb_log_format(void) {
    return shared->is_json ? TB_LOG_JSON : TB_LOG_TEXT;
}

uint64_t tb_log_dropped_lines(void) {
    return shared->dropped;
}
