/* The engine's part in erasing a conversation. The store removes the files (store/eraser.h), but
 * only after the engine has let go of all that could bring their content back:
 *
 * 1. The conversation stops taking turns. Its open turns and its tasks end, and its chat messages
 *    and replies leave the inbox.
 * 2. The engine waits until those turns have ended, and the inbox's file has taken the changes.
 * 3. The history leaves memory, and the host is asked to erase the conversation.
 *
 * The name is free from then on, since the host erases before it loads any log that is opened
 * later. Retention takes only conversations that are not in use, and so needs only the last step.
 *
 * With a database, the command removes the rows (store/postgres/eraser.h), and every replica joins
 * its erasure. A replica takes the same steps, but then only says that it is ready. Its
 * conversation takes no turn until the erasure has ended. */
#pragma once

#include "history/erasure.h"
#include "inbox/channels.h"

typedef struct tb_erasures tb_erasures_t;

/* Borrows `targets`. `tag` is that of tb_erasures_add, or 0 for retention. */
typedef void tb_erase_logs_t(uint64_t tag, tb_erasure_kind_t kind,
                             const tb_erasure_target_t *targets, size_t count);

/* `tag` is that of tb_erasures_join. `was_in_use` means that it had turns or messages here. */
typedef void tb_erasure_ready_t(uint64_t tag, bool was_in_use);

typedef struct {
    tb_host_t *host;
    tb_conversation_cache_t *conversations;
    tb_turns_t *turns;
    tb_inbox_t *inbox;
    tb_channels_t *channels;
    tb_erase_logs_t *erase_logs;
    tb_erasure_ready_t *report_ready;
} tb_erasures_deps_t;

tb_erasures_t *tb_erasures_new(const tb_erasures_deps_t *deps);
void tb_erasures_free(tb_erasures_t *erasures); /* Those that still wait are not carried out. */
void tb_erasures_tick(tb_erasures_t *erasures);

/* For the operator's command. `conversation` is a valid id. Step 3 comes in a later tick. */
bool tb_erasures_add(tb_erasures_t *erasures, const char *conversation, uint64_t tag,
                     tb_err_t *err);
/* For an erasure in a database. `tag` is above 0. */
void tb_erasures_join(tb_erasures_t *erasures, const char *conversation, uint64_t tag);
/* That erasure has ended, whether or not it has succeeded. A `tag` of 0 stands for all of them. */
void tb_erasures_leave(tb_erasures_t *erasures, uint64_t tag);
/* For conversations that the store has found idle, at most TB_ERASURE_BATCH_MAX. */
void tb_erasures_add_idle(tb_erasures_t *erasures, const tb_erasure_target_t *idle, size_t count);
