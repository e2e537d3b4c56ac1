#include "net/sse.h"

#include <stdlib.h>
#include <string.h>

/* The length up to the first CR or LF, or the whole length. It searches in steps: in a stream that
 * has only LF, each line would otherwise cost a search for CR up to the stream's end. */
static size_t line_length(tb_str_t text) {
    const size_t step = 512;
    for (size_t at = 0; at < text.len; at += step) {
        const char *start = text.ptr + at;
        const size_t len = text.len - at < step ? text.len - at : step;
        const char *lf = memchr(start, '\n', len);
        const char *cr = memchr(start, '\r', lf ? (size_t)(lf - start) : len);
        if (cr || lf)
            return (size_t)((cr ? cr : lf) - text.ptr);
    }
    return text.len;
}

static void set_text(tb_buf_t *field, tb_str_t text) {
    field->len = 0;
    tb_buf_add(field, text);
}

static void set_retry(tb_sse_t *sse, tb_str_t value) {
    char digits[16];
    if (tb_str_copy(digits, sizeof digits, value) && strspn(digits, "0123456789") == value.len)
        sse->retry = strtoll(digits, NULL, 10);
}

static bool add_data(tb_sse_t *sse, tb_str_t value) {
    if (sse->has_data)
        tb_buf_puts(&sse->data, "\n");
    sse->has_data = true;
    if (sse->data.len + value.len > TB_SSE_EVENT_MAX)
        return false;
    tb_buf_add(&sse->data, value);
    return true;
}

static bool read_field(tb_sse_t *sse, tb_str_t line) {
    const char *colon = memchr(line.ptr, ':', line.len);
    const tb_str_t field = {line.ptr, colon ? (size_t)(colon - line.ptr) : line.len};
    tb_str_t value = tb_str_skip(line, field.len + (colon != NULL));
    if (value.len > 0 && value.ptr[0] == ' ')
        value = tb_str_skip(value, 1);
    if (tb_str_eq(field, TB_STR("data")))
        return add_data(sse, value);
    if (tb_str_eq(field, TB_STR("event")))
        set_text(&sse->name, value);
    if (tb_str_eq(field, TB_STR("id")))
        set_text(&sse->id, value.len <= TB_SSE_ID_MAX ? value : TB_STR(""));
    if (tb_str_eq(field, TB_STR("retry")))
        set_retry(sse, value);
    if (!tb_str_eq(field, TB_STR("error")))
        return true;
    set_text(&sse->name, field);
    return add_data(sse, value);
}

static tb_sse_result_t read_line(tb_sse_t *sse, tb_str_t line, tb_sse_event_t *event) {
    if (!sse->past_first_line)
        line = tb_str_skip_bom(line);
    sse->past_first_line = true;
    if (line.len > 0)
        return read_field(sse, line) ? TB_SSE_NEEDS_MORE : TB_SSE_TOO_LARGE;
    set_text(&sse->last_id, tb_buf_str(&sse->id));
    const bool whole = sse->has_data;
    *event = (tb_sse_event_t){tb_buf_str(&sse->name), tb_buf_str(&sse->data)};
    sse->name.len = 0;
    sse->has_data = false;
    return whole ? TB_SSE_EVENT : TB_SSE_NEEDS_MORE;
}

tb_sse_result_t tb_sse_next(tb_sse_t *sse, tb_str_t *input, tb_sse_event_t *event) {
    /* The last event may have been large, and the stream may stay open for long. */
    if (!sse->has_data)
        tb_buf_consume(&sse->data, sse->data.len);
    tb_sse_result_t result = TB_SSE_NEEDS_MORE;
    while (result == TB_SSE_NEEDS_MORE && input->len > 0) {
        if (sse->after_cr && input->ptr[0] == '\n')
            *input = tb_str_skip(*input, 1);
        tb_str_t line = {input->ptr, line_length(*input)};
        if (sse->line.len + line.len > TB_SSE_EVENT_MAX)
            return TB_SSE_TOO_LARGE;
        const bool ends = line.len < input->len;
        sse->after_cr = ends && input->ptr[line.len] == '\r';
        *input = tb_str_skip(*input, line.len + ends);
        if (!ends || sse->line.len > 0) {
            tb_buf_add(&sse->line, line);
            line = tb_buf_str(&sse->line);
        }
        if (ends) {
            result = read_line(sse, line, event);
            tb_buf_consume(&sse->line, sse->line.len);
        }
    }
    return result;
}

void tb_sse_free(tb_sse_t *sse) {
    tb_buf_free(&sse->line);
    tb_buf_free(&sse->name);
    tb_buf_free(&sse->data);
    tb_buf_free(&sse->id);
    tb_buf_free(&sse->last_id);
}

bool tb_sse_split(tb_sse_splitter_t *splitter, tb_str_t *input) {
    while (input->len > 0) {
        if (splitter->after_cr) {
            const bool ends_event = splitter->awaits_lf;
            *splitter = (tb_sse_splitter_t){.uses_crlf = input->ptr[0] == '\n'};
            *input = tb_str_skip(*input, splitter->uses_crlf);
            if (ends_event)
                return true;
            continue;
        }
        const size_t len = line_length(*input);
        const bool ends = len < input->len, is_blank = len == 0 && !splitter->in_line;
        splitter->in_line = !ends;
        splitter->after_cr = ends && input->ptr[len] == '\r';
        splitter->awaits_lf = is_blank && splitter->after_cr && splitter->uses_crlf;
        *input = tb_str_skip(*input, len + ends);
        if (is_blank && !splitter->awaits_lf)
            return true;
    }
    return false;
}
