#include "core/log.h"

#include "core/clock.h"
#include "core/log_output.h"
#include "core/utf8.h"

#include <errno.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

const char *const tb_level_names[] = {"error", "warn", "info", "debug", NULL};
const char *const tb_log_format_names[] = {"text", "json", NULL};

static const char *process_name = "tightbeam";
static tb_level_t threshold = TB_INFO;

void tb_log_set_name(const char *name) {
    process_name = name;
}

void tb_log_set_level(tb_level_t level) {
    threshold = level;
}

/* Copies as much as fits, as the inside of a JSON string. Returns the length. */
static size_t escape_for_json(char *out, size_t size, tb_str_t text) {
    size_t used = 0;
    while (text.len > 0 && size - used >= sizeof "\\u0000") {
        uint32_t code;
        const size_t len = tb_utf8_next(text, &code);
        char *end = out + used;
        if (len == 0)
            used += (size_t)snprintf(end, size - used, TB_REPLACEMENT);
        else if (code == '"' || code == '\\')
            used += (size_t)snprintf(end, size - used, "\\%c", (char)code);
        else if (tb_utf8_is_control(code) || code == 0x2028 || code == 0x2029) /* Line breaks. */
            used += (size_t)snprintf(end, size - used, "\\u%04x", (unsigned)code);
        else
            used += (size_t)snprintf(end, size - used, "%.*s", (int)len, text.ptr);
        text = tb_str_skip(text, len ? len : 1);
    }
    return used;
}

/* One write of at most PIPE_BUF bytes, so that the lines of several processes never mix. */
__attribute__((format(printf, 2, 0))) static void write_line(tb_level_t level, const char *format,
                                                             va_list args) {
    const int saved_errno = errno;
    char text[PIPE_BUF], line[PIPE_BUF];
    vsnprintf(text, sizeof text, format, args);
    const tb_timestamp_t time = tb_clock_timestamp(tb_clock_utc());
    size_t len;
    if (tb_log_format() == TB_LOG_JSON) {
        len = (size_t)snprintf(
            line, sizeof line,
            "{\"time\":\"%s\",\"level\":\"%s\",\"process\":\"%s\",\"pid\":%d,\"message\":\"",
            time.text, tb_level_names[level], process_name, (int)getpid());
        len += escape_for_json(line + len, sizeof line - len - strlen("\"}\n"), tb_str(text));
        line[len++] = '"';
        line[len++] = '}';
    } else {
        len = (size_t)snprintf(line, sizeof line, "%s %s %s: ", time.text, tb_level_names[level],
                               process_name);
        len += tb_utf8_escape(line + len, sizeof line - len - 1, tb_str(text));
    }
    line[len++] = '\n';
    tb_log_output_write((tb_str_t){line, len});
    errno = saved_errno;
}

void tb_log_at_any_level(tb_level_t level, const char *format, ...) {
    va_list args;
    va_start(args, format);
    write_line(level, format, args);
    va_end(args);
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
    tb_log_output_finish();
    _exit(1);
}
