#include "core/log.h"

#include "core/clock.h"
#include "core/file.h"
#include "core/utf8.h"

#include <errno.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

const char *const tb_level_names[] = {"error", "warn", "info", "debug", NULL};

static const char *process_name = "tightbeam";
static tb_level_t threshold = TB_INFO;

void tb_log_set_name(const char *name) {
    process_name = name;
}

void tb_log_set_level(tb_level_t level) {
    threshold = level;
}

/* One write of at most PIPE_BUF bytes, so that the lines of several processes never mix. */
__attribute__((format(printf, 2, 0))) static void write_line(tb_level_t level, const char *format,
                                                             va_list args) {
    const int saved_errno = errno;
    char text[PIPE_BUF], line[PIPE_BUF];
    vsnprintf(text, sizeof text, format, args);
    size_t len =
        (size_t)snprintf(line, sizeof line, "%s %s %s: ", tb_clock_timestamp(tb_clock_utc()).text,
                         tb_level_names[level], process_name);
    len += tb_utf8_escape(line + len, sizeof line - len - 1, tb_str(text));
    line[len++] = '\n';
    tb_write_all(STDERR_FILENO, (tb_str_t){line, len});
    errno = saved_errno;
}

void tb_log(tb_level_t level, const char *format, ...) {
    if (level > threshold)
        return;
    va_list args;
    va_start(args, format);
    write_line(level, format, args);
    va_end(args);
}

void tb_die(const char *format, ...) {
    va_list args;
    va_start(args, format);
    write_line(TB_ERROR, format, args);
    va_end(args);
    _exit(1);
}
