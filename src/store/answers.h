/* The log worker's side of a lookup (lookup.h): which conversation has an answer's key.
 *
 * The logs have the keys, and answers.jsonl in the history directory repeats them in one place
 * (answer_file.h). The file is written before an append is acknowledged, so it outlasts a kill. It
 * is not synced, since it can be made again. A table in memory (answer_table.h) leads into the
 * file, and is brought up to date only when a lookup comes.
 *
 * A file that is missing or garbled is rebuilt from the logs (answer_scan.h). The rebuild writes
 * answers.jsonl.partial, which gets its real name only when it is complete. It runs in steps
 * between other requests, and lookups wait for it. */
#pragma once

#include "core/map.h"
#include "history/answer_keys.h"

#define TB_LOOKUPS_WAITING_MAX 4096

typedef struct tb_answers tb_answers_t;

/* `conversation` is as in lookup.h. The callback must not call into this module. */
typedef void tb_answers_found_t(uint64_t id, const char *conversation);

/* Copies `dir`, and touches no file until there is a key or a lookup. */
TB_NOT_NULL tb_answers_t *tb_answers_new(const char *dir, tb_answers_found_t *found);
void tb_answers_free(tb_answers_t *answers);

/* Takes the keys of `record`, if it has any. The record must be in the conversation's log. */
void tb_answers_note(tb_answers_t *answers, const char *conversation, tb_str_t record);
/* Takes lines of answer_line.h, for logs that an import has brought, and makes them findable. */
void tb_answers_add_lines(tb_answers_t *answers, tb_str_t lines);
/* Makes the keys that were noted findable. */
void tb_answers_flush(tb_answers_t *answers);
/* Takes these conversations' keys out of the file or, if that fails, removes the file. */
bool tb_answers_forget(tb_answers_t *answers, tb_map_t *conversations, tb_err_t *err);
/* Copies `keys`, which is the bytes of up to TB_ANSWER_KEYS_MAX tb_answer_key_t. Calls `found`
 * once with `id`, perhaps before it returns. */
void tb_answers_find(tb_answers_t *answers, uint64_t id, tb_str_t keys);
/* The lookups that wait get no reply. For when the server that sent them has gone. */
void tb_answers_drop_lookups(tb_answers_t *answers);
