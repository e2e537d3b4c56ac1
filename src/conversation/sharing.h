/* What a conversation must do when other replicas write to its logs too.
 *
 * Its history may then lack their lines, so it catches up before each use. To keep the others out,
 * it also takes the conversation, and holds it until it gives it back. A read that finds the
 * conversation held elsewhere, and a read or an append that finds the database away, is tried again
 * after a while. turn/queue.h decides when to do which.
 *
 * With the file store there is never a hold, the log's id is 0, and nothing catches up. */
#pragma once

#include "conversation/conversation.h"
#include "store/hold.h"

/* ---- For the host ---- */

/* The hold that belongs to the read or append which the host is being asked for. */
tb_hold_t tb_conversation_hold(const tb_conversation_t *conversation);
/* Another replica has given back the conversation that has the log of this name. */
void tb_conversation_cache_hold_is_free(tb_conversation_cache_t *cache, const char *log_name);
/* All holds, also those in line. The caller frees the array, whose names last until the next event.
 */
tb_named_hold_t *tb_conversation_cache_holds(const tb_conversation_cache_t *cache, size_t *count);

/* ---- For the engine ---- */

/* Tries again what is due. Runs the owners' handlers. */
void tb_conversation_cache_retry(tb_conversation_cache_t *cache);

/* ---- For the conversation's owner ---- */

bool tb_conversation_is_shared(const tb_conversation_t *conversation);
/* Stands for the present moment in tb_conversation_catch_up. */
uint64_t tb_conversation_moment(const tb_conversation_t *conversation);
/* True if the conversation is ready, has all that any replica had stored at `moment`, and is held
 * if `takes` is set. Otherwise it works towards that, and a handler follows. */
bool tb_conversation_catch_up(tb_conversation_t *conversation, uint64_t moment, bool takes);
bool tb_conversation_is_held(const tb_conversation_t *conversation);
bool tb_conversation_is_held_elsewhere(const tb_conversation_t *conversation);
/* The hold ends with the next append, in the same commit. */
void tb_conversation_give_back_with_append(tb_conversation_t *conversation);
/* Ends the hold, or the wait for it. Does nothing while a read or an append is under way. */
void tb_conversation_give_back(tb_conversation_t *conversation);
/* It changes when the log is erased or repaired. 0 if there is no log. */
uint64_t tb_conversation_log_id(const tb_conversation_t *conversation);
