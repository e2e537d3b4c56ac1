#include "history/meaning.h"

#include "json/json.h"

#include <ctype.h>

#define EXACT_DIGITS 15 /* A double holds any whole number of this many digits. */

void tb_meaning_add_exact(tb_buf_t *out, tb_str_t bytes) {
    tb_buf_printf(out, "%zu:", bytes.len);
    tb_buf_add(out, bytes);
}

void tb_meaning_add_text(tb_buf_t *out, const tb_message_t *msg) {
    for (size_t i = 0; i < msg->block_count; i++) {
        const tb_str_t text = msg->blocks[i].type == TB_TEXT ? msg->blocks[i].data : TB_STR("");
        char *room = tb_buf_reserve(out, text.len + 1);
        size_t len = 0;
        for (size_t at = 0; at < text.len; at++) {
            const char byte = room[len] = text.ptr[at];
            len += byte != ' ' && (byte < '\t' || byte > '\r');
        }
        out->len += len;
    }
}

/* Such a number is often an id, of which a double would lose the last digits. */
static bool is_long_integer(tb_str_t number) {
    for (size_t i = 1; i < number.len; i++)
        if (!isdigit((unsigned char)number.ptr[i]))
            return false;
    return number.len > EXACT_DIGITS;
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static void put_value(tb_pool_t *pool, tb_buf_t *out, const tb_json_t *value) {
    if (value->type == TB_JSON_OBJECT) {
        size_t count;
        const tb_json_t **members = tb_json_distinct_members(pool, value, &count);
        TB_JSON_IN_OBJECT (out, NULL)
            for (size_t i = 0; i < count; i++) {
                tb_json_add_key(out, members[i]->key);
                put_value(pool, out, members[i]);
            }
    } else if (value->type == TB_JSON_ARRAY) {
        TB_JSON_IN_ARRAY (out, NULL)
            TB_JSON_EACH_ITEM (item, value)
                put_value(pool, out, item);
    } else if (value->type == TB_JSON_STRING) {
        tb_json_add_string(out, NULL, value->string);
    } else if (value->type == TB_JSON_NUMBER && !is_long_integer(value->span)) {
        tb_json_add_double(out, NULL, tb_json_number(value));
    } else {
        tb_json_add_raw(out, NULL, value->span);
    }
}

void tb_meaning_add_json(tb_buf_t *out, tb_str_t json) {
    tb_pool_t *pool = tb_pool_new();
    tb_buf_t plain = {0};
    const tb_json_t *value = tb_json_read(pool, json, &(tb_err_t){0});
    if (value)
        put_value(pool, &plain, value);
    tb_meaning_add_exact(out, value ? tb_buf_str(&plain) : json);
    tb_buf_free(&plain);
    tb_pool_free(pool);
}
