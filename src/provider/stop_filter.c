#include "provider/stop_filter.h"

#include <string.h>

/* The offset of the longest end of `text` that begins `sequence`, or `text.len`. */
static size_t find_beginning(tb_str_t text, tb_str_t sequence) {
    size_t at = text.len > sequence.len ? text.len - sequence.len : 0;
    while (at < text.len && memcmp(text.ptr + at, sequence.ptr, text.len - at) != 0)
        at++;
    return at;
}

tb_str_t tb_stop_filter_add(tb_stop_filter_t *filter, tb_str_t text, bool is_last) {
    if (filter->count == 0)
        return text;
    if (filter->has_stopped)
        return TB_STR("");
    if (filter->result_len > 0)
        tb_buf_consume(&filter->held, filter->result_len);
    tb_buf_add(&filter->held, text);
    const tb_str_t held = tb_buf_str(&filter->held);
    size_t stop = held.len, beginning = held.len;
    for (size_t i = 0; i < filter->count && held.len > 0; i++) {
        const tb_str_t sequence = filter->sequences[i];
        const char *found = memmem(held.ptr, held.len, sequence.ptr, sequence.len);
        if (found && sequence.len > 0 && (size_t)(found - held.ptr) < stop) {
            stop = (size_t)(found - held.ptr);
            filter->found = sequence;
        }
        const size_t at = is_last ? held.len : find_beginning(held, sequence);
        beginning = at < beginning ? at : beginning;
    }
    filter->has_stopped = stop < held.len;
    filter->result_len = filter->has_stopped ? stop : beginning;
    return (tb_str_t){held.ptr, filter->result_len};
}

void tb_stop_filter_free(tb_stop_filter_t *filter) {
    tb_buf_free(&filter->held);
}
