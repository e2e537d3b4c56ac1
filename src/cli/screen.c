#include "cli/screen.h"

#include "cli/signals.h"
#include "core/log_output.h"
#include "core/utf8.h"
#include "history/limits.h"

#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

/* Writes at most PIPE_BUF bytes at a time, which cannot block after poll. So Ctrl-C still works
 * when the reader of a pipe has stalled. */
bool tb_screen_write(tb_str_t bytes) {
    while (bytes.len > 0) {
        struct pollfd fds[] = {{.fd = STDOUT_FILENO, .events = POLLOUT},
                               {.fd = tb_interrupt_fd(), .events = POLLIN}};
        if (poll(fds, TB_COUNT(fds), -1) < 0)
            continue;
        if (!fds[0].revents) {
            errno = EINTR;
            return false;
        }
        const ssize_t written =
            write(STDOUT_FILENO, bytes.ptr, bytes.len < PIPE_BUF ? bytes.len : PIPE_BUF);
        if (written < 0 && errno != EINTR && errno != EAGAIN)
            return false;
        if (written > 0)
            bytes = tb_str_skip(bytes, (size_t)written);
    }
    return true;
}

void tb_screen_escape(tb_buf_t *out, tb_str_t text) {
    tb_utf8_add_escaped(out, text);
}

void tb_screen_escape_json(tb_buf_t *out, tb_str_t json) {
    while (json.len > 0) {
        uint32_t code = 0;
        const size_t len = tb_utf8_next(json, &code);
        if (code >= ' ' && tb_utf8_is_control(code))
            tb_buf_printf(out, "\\u%04" PRIx32, code);
        else
            tb_buf_add(out, (tb_str_t){json.ptr, len});
        json = tb_str_skip(json, len > 0 ? len : 1);
    }
}

static size_t plain_prefix(tb_str_t text) {
    size_t len = 0;
    while (len < text.len && text.ptr[len] != '\n' && text.ptr[len] != '\t')
        len++;
    return len;
}

bool tb_screen_put(tb_screen_t *screen, tb_str_t text) {
    const bool terminal = isatty(STDOUT_FILENO);
    tb_buf_t out = {0};
    while (text.len > 0) {
        const size_t plain = plain_prefix(text);
        const tb_str_t piece = {text.ptr, plain ? plain : 1};
        const bool is_newline = piece.ptr[0] == '\n';
        text = tb_str_skip(text, piece.len);
        if (is_newline && !screen->is_mid_line) {
            screen->blank_lines++;
            continue;
        }
        for (; screen->blank_lines > 0; screen->blank_lines--)
            tb_buf_puts(&out, "\n");
        if (terminal && plain)
            tb_screen_escape(&out, piece);
        else
            tb_buf_add(&out, piece);
        screen->started = true;
        screen->is_mid_line = !is_newline;
    }
    const bool ok = tb_screen_write(tb_buf_str(&out));
    tb_buf_free(&out);
    return ok;
}

void tb_screen_put_aside(tb_str_t text) {
    tb_buf_t out = {0};
    while (text.len > 0) {
        const size_t plain = plain_prefix(text);
        const tb_str_t piece = {text.ptr, plain ? plain : 1};
        if (plain)
            tb_screen_escape(&out, piece);
        else
            tb_buf_add(&out, piece);
        text = tb_str_skip(text, piece.len);
    }
    fprintf(stderr, "%.*s", TB_FMT(tb_buf_str(&out)));
    tb_buf_free(&out);
}

bool tb_screen_end_line(tb_screen_t *screen) {
    return !screen->is_mid_line || tb_screen_put(screen, TB_STR("\n"));
}

__attribute__((format(printf, 3, 0))) static void print_line(FILE *stream, const char *start,
                                                             const char *format, va_list args) {
    char text[2 * TB_ERROR_TEXT_MAX];
    vsnprintf(text, sizeof text, format, args);
    tb_buf_t line = {0};
    tb_screen_escape(&line, tb_str(text));
    fprintf(stream, "%s%.*s\n", start, TB_FMT(tb_buf_str(&line)));
    fflush(stream);
    tb_buf_free(&line);
}

void tb_screen_note(const char *format, ...) {
    va_list args;
    va_start(args, format);
    if (tb_log_format() == TB_LOG_JSON) { /* An instance that cannot start. */
        tb_err_t note;
        vsnprintf(note.text, sizeof note.text, format, args);
        tb_log(TB_ERROR, "%s", note.text);
    } else {
        print_line(stderr, "tightbeam: ", format, args);
    }
    va_end(args);
}

int tb_screen_fail(const tb_err_t *err) {
    tb_screen_note("%s", err->text);
    return 1;
}

void tb_screen_line(const char *format, ...) {
    va_list args;
    va_start(args, format);
    print_line(stdout, "", format, args);
    va_end(args);
}

int tb_screen_usage(const char *usage, bool was_asked_for) {
    fputs(usage, was_asked_for ? stdout : stderr);
    return was_asked_for ? 0 : 2;
}
