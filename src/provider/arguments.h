/* The arguments of one tool call, which arrive as fragments of a JSON object.
 *
 * Servers do not all send each byte once. Some send all the arguments so far in every fragment,
 * some repeat the object when it is whole, and some begin with "{}". Models leave raw control
 * characters in strings, or write the object as a string. Each of these has only one reading, and
 * is repaired. Anything else, such as a missing brace or Python's quotes, would take a guess, and
 * is refused. */
#pragma once

#include "core/buf.h"
#include "core/err.h"
#include "core/pool.h"

/* The state of the JSON syntax after some text. */
typedef struct {
    size_t depth;
    bool in_string, after_backslash;
    bool expects_value;
    bool is_whole; /* An object has ended. */
} tb_syntax_t;

/* Starts as {0}. */
typedef struct {
    tb_buf_t text;
    tb_syntax_t syntax; /* At `scanned`, which stops at the end of the first object. */
    size_t scanned;
    /* If not 0, where a fragment begins that either repeats the text before it, or is an inner
     * object that starts with the same bytes. */
    size_t possible_repeat;
    bool is_cumulative;
    size_t taken; /* How much of the text has been passed on. */
    tb_syntax_t taken_syntax;
} tb_arguments_t;

/* Adds the fragment as it is. */
void tb_arguments_append(tb_arguments_t *args, tb_str_t fragment);
/* Adds what is new in the fragment. */
void tb_arguments_add(tb_arguments_t *args, tb_str_t fragment);
/* Starts again with `text`. What has been taken stays taken, if `text` starts with it. */
void tb_arguments_replace(tb_arguments_t *args, tb_str_t text);
/* Says that no fragment is missing, which decides a possible repeat. */
void tb_arguments_end(tb_arguments_t *args);
/* True for no text, and for "{}". */
bool tb_arguments_are_empty(const tb_arguments_t *args);

/* How much of the text no later fragment or repair can take back. */
size_t tb_arguments_settled_len(const tb_arguments_t *args);
/* Appends the text up to `len` that has not been taken yet, with control characters escaped. */
void tb_arguments_take(tb_arguments_t *args, size_t len, tb_buf_t *out);

/* As tb_json_object_text, after the repairs. */
bool tb_arguments_read(tb_pool_t *pool, tb_str_t text, tb_str_t *object, tb_err_t *err);
/* A text in `pool` that is the same for two spellings of one object. */
tb_str_t tb_arguments_fingerprint(tb_pool_t *pool, tb_str_t object);
/* A copy of `json` in `pool`, with the control characters in its strings escaped. */
tb_str_t tb_escape_controls(tb_pool_t *pool, tb_str_t json);
