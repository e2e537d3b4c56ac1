/* Asks the log worker which conversation has an answer (history/answer_keys.h). */
#pragma once

#include "history/answer_keys.h"

typedef struct tb_lookup tb_lookup_t;

/* `conversation` is the valid name for the first key that exactly one conversation has, or "" if
 * there is no such key. If the log worker did not answer in time it is NULL. The lookup is gone. */
typedef void tb_lookup_done_t(void *ctx, const char *conversation);

/* Copies the keys, of which there are 1 to TB_ANSWER_KEYS_MAX. `done` runs from the loop. An answer
 * is found from the moment that its append is acknowledged. */
TB_NOT_NULL tb_lookup_t *tb_lookup_start(const tb_answer_key_t *keys, size_t count,
                                         tb_lookup_done_t *done, void *ctx);
void tb_lookup_cancel(tb_lookup_t *lookup); /* Accepts NULL. */
