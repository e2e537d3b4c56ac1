/* A set of recent ids that is kept in the inbox's file. When the set is full, the oldest id makes
 * room. One set holds the messages that have been taken, so that a repeat is recognised. Another
 * holds the newest message of each chat, so that a new Job can fetch what came after it. */
#pragma once

#include "inbox/file.h"

typedef struct tb_recent tb_recent_t;

tb_recent_t *tb_recent_new(tb_inbox_file_t *file, tb_stored_kind_t kind, size_t capacity);
void tb_recent_free(tb_recent_t *recent);
void tb_recent_forget_all(tb_recent_t *recent); /* Only in memory. */
void tb_recent_restore(tb_recent_t *recent, const tb_stored_entry_t *entry);

bool tb_recent_has(const tb_recent_t *recent, const tb_id_t *id);
/* Makes `id` the newest. `arrival` may be NULL. */
void tb_recent_put(tb_recent_t *recent, const tb_id_t *id, const tb_arrival_t *arrival);
/* The arrivals in that channel. The list is allocated from `pool`, and its strings are borrowed. */
tb_message_ref_t *tb_recent_list(const tb_recent_t *recent, tb_str_t channel, tb_pool_t *pool,
                                 size_t *count);
