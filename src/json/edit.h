/* Changes a few values of a JSON text, and copies all the rest byte for byte. The changes name
 * values of the tree that was read from the text, in any order. Starts as {0}. */
#pragma once

#include "core/buf.h"
#include "json/reader.h"

typedef struct {
    struct tb_json_edit *items;
    size_t count, capacity;
} tb_json_edits_t;

/* Each borrows its arguments until the edits are freed. A later change to a value wins, and a
 * change inside a value that is removed or replaced has no effect. */
void tb_json_edit_remove(tb_json_edits_t *edits, const tb_json_t *value); /* A member or an item. */
void tb_json_edit_replace(tb_json_edits_t *edits, const tb_json_t *value, tb_str_t json);
void tb_json_edit_rename(tb_json_edits_t *edits, const tb_json_t *member, tb_str_t key);
/* Adds a member at the end of `object`, which must not have that key. */
void tb_json_edit_add(tb_json_edits_t *edits, const tb_json_t *object, tb_str_t key, tb_str_t json);

/* Appends the text of `root` with the changes made. */
void tb_json_edits_apply(tb_json_edits_t *edits, const tb_json_t *root, tb_buf_t *out);
/* The same into `pool`. Frees the edits. */
tb_str_t tb_json_edits_finish(tb_json_edits_t *edits, const tb_json_t *root, tb_pool_t *pool);
void tb_json_edits_free(tb_json_edits_t *edits);
