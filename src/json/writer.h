/* Writes compact JSON at the end of a buffer. json.h has the overview.
 *
 * Each tb_json_add_* function writes one value, after a comma if the value needs one. `key` makes
 * the value a member of the open object. With a NULL key the value is an item of the open array,
 * the value of the key that tb_json_add_key has just written, or all that an empty buffer holds.
 *
 *     TB_JSON_DOCUMENT (out) {
 *         tb_json_add_string(out, "role", role);
 *         TB_JSON_IN_ARRAY (out, "sizes")
 *             for (size_t i = 0; i < count; i++)
 *                 tb_json_add_uint(out, NULL, sizes[i]);
 *     }
 *
 * The buffer's last byte tells whether a comma is needed, and there is no other state. So a caller
 * can take back what it has written by restoring `out->len`. */
#pragma once

#include "core/buf.h"
#include "json/reader.h"

/* ---- Objects and arrays ---- */

/* Each of these opens an object or array, runs the statement that follows, and closes it again. Do
 * not leave that statement by `break` or `return`, unless the output is then thrown away. */
#define TB_JSON_DOCUMENT(out) TB_JSON_AROUND(tb_json_open_document(out), tb_json_close_object(out))
#define TB_JSON_IN_OBJECT(out, key)                                                                \
    TB_JSON_AROUND(tb_json_open_object(out, key), tb_json_close_object(out))
#define TB_JSON_IN_ARRAY(out, key)                                                                 \
    TB_JSON_AROUND(tb_json_open_array(out, key), tb_json_close_array(out))

#define TB_JSON_AROUND(open, close) TB_JSON_ONCE(open, close, TB_JSON_FLAG(__COUNTER__))
#define TB_JSON_ONCE(open, close, flag)                                                            \
    for (bool flag = ((open), true); flag; (close), (flag) = false)
#define TB_JSON_FLAG(number) TB_JSON_JOIN(is_open_, number)
#define TB_JSON_JOIN(a, b) a##b

/* The same steps one by one, for an object or array that another function closes. */
void tb_json_open_document(tb_buf_t *out); /* An outermost object. Any bytes may come before it. */
void tb_json_open_object(tb_buf_t *out, const char *key);
void tb_json_close_object(tb_buf_t *out);
void tb_json_open_array(tb_buf_t *out, const char *key);
void tb_json_close_array(tb_buf_t *out);

/* ---- Values ---- */

void tb_json_add_key(tb_buf_t *out, tb_str_t key); /* For a key that is no C string. */

/* Bad UTF-8 is written as U+FFFD. */
void tb_json_add_string(tb_buf_t *out, const char *key, tb_str_t text);
static inline void tb_json_add_cstring(tb_buf_t *out, const char *key, const char *text) {
    tb_json_add_string(out, key, tb_str(text));
}
/* A string of `prefix` followed by `bytes` in base64. */
void tb_json_add_base64(tb_buf_t *out, const char *key, tb_str_t prefix, tb_str_t bytes);
void tb_json_add_int(tb_buf_t *out, const char *key, int64_t number);
void tb_json_add_uint(tb_buf_t *out, const char *key, uint64_t number);
/* In 15 digits if they read back as the same number, so that 0.7 stays 0.7; else in 17. */
void tb_json_add_double(tb_buf_t *out, const char *key, double number);
void tb_json_add_billionths(tb_buf_t *out, const char *key, uint64_t billionths); /* Exactly. */
void tb_json_add_bool(tb_buf_t *out, const char *key, bool value);
void tb_json_add_null(tb_buf_t *out, const char *key);
void tb_json_add_string_or_null(tb_buf_t *out, const char *key, tb_str_t text); /* Null if empty. */

/* These two write nothing for an empty string and for false. */
void tb_json_add_optional(tb_buf_t *out, const char *key, tb_str_t text);
void tb_json_add_flag(tb_buf_t *out, const char *key, bool is_set);

/* `json` is a value that the reader has accepted or that the writer has made. It is copied. */
void tb_json_add_raw(tb_buf_t *out, const char *key, tb_str_t json);
/* Copies a member of a tree, with its key and its value spelled as they were read. */
void tb_json_add_member(tb_buf_t *out, const tb_json_t *member);

/* ---- Other forms ---- */

void tb_json_quote(tb_buf_t *out, tb_str_t text); /* Only the quoted string, never a comma. */
/* At most how many bytes valid UTF-8 takes between the quotes. */
size_t tb_json_size(tb_str_t text);
/* Writes a tree for people to read: indented, and in ASCII, so that it cannot drive a terminal. */
void tb_json_print_indented(tb_buf_t *out, const tb_json_t *value);
