/* Asks the log worker which of a client's conversations has an answer (history/answer_keys.h). */
#pragma once

#include "history/answer_keys.h"
#include "process/ipc.h"

typedef struct tb_lookup tb_lookup_t;

/* `conversation` is the id for the first key that exactly one conversation has, or "" if
 * there is no such key. It is NULL if the log worker did not answer in time or cannot use its
 * file, which the process log then says. The lookup is gone. */
typedef void tb_lookup_done_t(void *ctx, const char *conversation);

/* Copies the keys, of which there are 1 to TB_ANSWER_KEYS_MAX. `done` runs from the loop. An answer
 * is found from the moment that its append is acknowledged. */
TB_NOT_NULL tb_lookup_t *tb_lookup_start(tb_str_t client, const tb_answer_key_t *keys, size_t count,
                                         tb_lookup_done_t *done, void *ctx);
void tb_lookup_cancel(tb_lookup_t *lookup); /* Accepts NULL. */

/* For client.c, which owns the link to the log worker. */
void tb_lookup_init(tb_ipc_t *const *worker);
void tb_lookup_resend(void); /* The worker has started again. */
void tb_lookup_on_reply(void *unused, const tb_ipc_msg_t *msg);
