#include "json/json_series.h"

#include <stdlib.h>
#include <string.h>

#define PATTERN_MAX (4 * TB_KIB)
#define PATTERN_DEPTH_MAX 8

/* A string or a number in the pattern. */
typedef struct tb_json_slot {
    size_t start, end;
    json_t *value;
    bool has_changed; /* Its value is no longer the pattern's. */
} slot_t;

/* False if the text and the value do not go hand in hand, as with a key that is repeated.
 * NOLINTNEXTLINE(misc-no-recursion): no deeper than PATTERN_DEPTH_MAX. */
static bool find_slots(tb_json_series_t *series, json_t *value, tb_str_t text, int depth) {
    if (json_is_string(value) || json_is_number(value)) {
        const size_t start = (size_t)(text.ptr - series->pattern.data);
        series->slots =
            tb_grow(series->slots, series->slot_count, &series->slot_capacity, sizeof(slot_t));
        series->slots[series->slot_count++] = (slot_t){start, start + text.len, value, false};
        return true;
    }
    bool ok = depth < PATTERN_DEPTH_MAX;
    tb_str_t key, part;
    if (json_is_array(value)) {
        for (size_t i = 0; ok && tb_json_next_item(&text, &part); i++)
            ok = find_slots(series, json_array_get(value, i), part, depth + 1);
    } else if (json_is_object(value)) {
        for (void *member = json_object_iter(value); ok && tb_json_next_member(&text, &key, &part);
             member = json_object_iter_next(value, member))
            ok = member && tb_str_is(key, json_object_iter_key(member)) &&
                 find_slots(series, json_object_iter_value(member), part, depth + 1);
    }
    return ok;
}

/* The length of the string that `text` starts with, quotes included, or 0. */
static size_t string_length(tb_str_t text, bool *is_plain) {
    *is_plain = true;
    for (size_t at = 1; at < text.len && text.ptr[0] == '"'; at++) {
        const unsigned char byte = (unsigned char)text.ptr[at];
        if (byte == '"')
            return at + 1;
        if (byte < ' ' || byte >= 0x80 || byte == '\\')
            *is_plain = false;
        at += byte == '\\';
    }
    return 0;
}

static size_t number_length(tb_str_t text) {
    size_t len = 0;
    while (len < text.len && text.ptr[len] && strchr("0123456789+-.eE", text.ptr[len]))
        len++;
    return len;
}

/* Gives `value` the token that `text` starts with. Returns its length, or 0 if it is of another
 * type or not valid. */
static size_t replace(json_t *value, tb_str_t text) {
    bool is_plain = false;
    const size_t len = json_is_string(value) ? string_length(text, &is_plain) : number_length(text);
    if (len == 0)
        return 0;
    if (is_plain)
        return json_string_setn_nocheck(value, text.ptr + 1, len - 2) == 0 ? len : 0;
    tb_err_t ignored; /* The whole text is parsed next, and gives the error. */
    json_t *token = tb_json_parse((tb_str_t){text.ptr, len}, &ignored);
    const bool ok =
        token && (json_is_string(token) ? json_string_setn_nocheck(value, json_string_value(token),
                                                                   json_string_length(token))
                                        : json_real_set(value, json_number_value(token))) == 0;
    json_decref(token);
    return ok ? len : 0;
}

static bool starts_with(tb_str_t text, const char *bytes, size_t len) {
    return text.len >= len && memcmp(text.ptr, bytes, len) == 0;
}

static bool follow_pattern(tb_json_series_t *series, tb_str_t text) {
    const char *pattern = series->pattern.data;
    size_t at = 0;
    for (slot_t *slot = series->slots; slot < series->slots + series->slot_count; slot++) {
        /* The byte after it too, since a number may go on. */
        if (!slot->has_changed && starts_with(text, pattern + at, slot->end + 1 - at)) {
            text = tb_str_skip(text, slot->end - at);
        } else {
            if (!starts_with(text, pattern + at, slot->start - at))
                return false;
            text = tb_str_skip(text, slot->start - at);
            const size_t len = replace(slot->value, text);
            if (len == 0)
                return false;
            slot->has_changed = true;
            text = tb_str_skip(text, len);
        }
        at = slot->end;
    }
    return tb_str_eq(text, tb_str_skip(tb_buf_str(&series->pattern), at));
}

const json_t *tb_json_series_next(tb_json_series_t *series, tb_str_t text, tb_err_t *err) {
    if (series->slot_count > 0 && follow_pattern(series, text))
        return series->value;
    json_decref(series->value);
    series->value = tb_json_parse(text, err);
    series->pattern.len = series->slot_count = 0;
    if (json_is_object(series->value) && text.len <= PATTERN_MAX) {
        tb_buf_add(&series->pattern, text);
        if (!find_slots(series, series->value, tb_buf_str(&series->pattern), 0))
            series->slot_count = 0;
    }
    return series->value;
}

void tb_json_series_free(tb_json_series_t *series) {
    json_decref(series->value);
    tb_buf_free(&series->pattern);
    free(series->slots);
    *series = (tb_json_series_t){0};
}
