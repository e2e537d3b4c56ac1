/* Parses documents that mostly repeat the one before, as a stream's events do. Where two differ
 * only in strings and numbers, those are replaced in the parsed value, which costs a tenth of a
 * parse. Starts as {0}. */
#pragma once

#include "json/json.h"

typedef struct {
    json_t *value;
    tb_buf_t pattern; /* The last text that was parsed whole, or empty if it cannot serve as one. */
    struct tb_json_slot *slots;
    size_t slot_count, slot_capacity;
} tb_json_series_t;

/* As tb_json_parse, but the result lives only until the next call. */
const json_t *tb_json_series_next(tb_json_series_t *series, tb_str_t text, tb_err_t *err);
void tb_json_series_free(tb_json_series_t *series);
