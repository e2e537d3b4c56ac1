/* Takes an erased conversation's chat messages and replies out of the inbox's files. */
#pragma once

#include "store/inbox_db.h"

typedef struct {
    const char *dir;
    const char *conversation; /* Its id. */
    bool is_sidecar;
    /* For a history without a directory: whether the conversation's log has `text`. */
    bool (*log_has)(void *ctx, tb_str_t text);
    void *ctx;
} tb_inbox_erasure_t;

/* Writes the changes that remove the conversation's entries from `contents`, which are what
 * tb_inbox_db_read gives. Leaves `changes` empty if it has none. */
bool tb_inbox_erasure_plan(const tb_inbox_erasure_t *erasure, tb_str_t contents, tb_buf_t *changes,
                           tb_err_t *err);

/* These two are for a stopped instance. In a running one, the engine removes what waits. */
bool tb_inbox_erasure_find_waiting(const tb_inbox_erasure_t *erasure, tb_inbox_db_t *db,
                                   bool *has_any, tb_err_t *err);
bool tb_inbox_erasure_drop_waiting(const tb_inbox_erasure_t *erasure, tb_inbox_db_t *db,
                                   tb_err_t *err);

/* Cuts the conversation's entries out of the lines that were set aside as torn or damaged, and
 * leaves all others. An entry whose chat cannot be read any more is recognised by its text, so this
 * must run while the conversation's log still exists. */
bool tb_inbox_erasure_clean_set_aside(const tb_inbox_erasure_t *erasure, tb_err_t *err);
void tb_inbox_erasure_cut(const tb_inbox_erasure_t *erasure, tb_buf_t *lines); /* Of one file. */
