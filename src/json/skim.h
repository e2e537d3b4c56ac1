/* Goes through the members of an object many times faster than the reader, by only matching quotes
 * and brackets. It checks nothing else, so a value must still be read before it is trusted. */
#pragma once

#include "core/str.h"

typedef struct {
    tb_str_t rest;
    size_t item_count; /* Of the latest value, if that is an array. */
    bool is_whole;     /* The closing brace has been reached. */
} tb_json_skim_t;

tb_json_skim_t tb_json_skim(tb_str_t object);
/* `key` is as it was spelled, without its quotes. False at the end, or where the text is broken. */
bool tb_json_skim_next(tb_json_skim_t *skim, tb_str_t *key, tb_str_t *value);
tb_str_t tb_json_skim_string(tb_str_t value); /* As it was spelled; "" if it is no string. */
