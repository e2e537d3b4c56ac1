/* A request that names no conversation belongs to the one whose answer it carries. So each answer
 * is logged with a few keys, and the store remembers which conversation has each key. A key is a
 * hash: of an id in the answer, or of the answer together with what came before it. Agents change
 * the form of what they send back, so a hash covers only what they all keep. */
#pragma once

#include "core/crypto.h"
#include "history/relay.h"

#define TB_ANSWER_KEYS_MAX 32 /* In one lookup. */

typedef struct {
    char hex[33];
} tb_answer_key_t;

/* What the keys of an answer need to know of the history that it follows. */
typedef struct {
    tb_hash_t history, last_message;
    /* A request may end with the start of an answer, for the model to continue: a prefill. The
     * hashes then leave it out, and these are its text and its calls. */
    tb_str_t prefill_text, prefill_calls;
} tb_answer_context_t;

/* The key of a response's id, or of an item's. */
tb_answer_key_t tb_answer_key_of_id(tb_str_t id);
/* Fills `keys` with those of the newest answers in a request, the most telling first, and returns
 * how many there are. Fills `context` for the answer that the request asks for; its strings are
 * in `pool`. */
size_t tb_answer_keys_carried(tb_pool_t *pool, tb_protocol_t protocol,
                              const tb_sent_messages_t *messages,
                              tb_answer_key_t keys[TB_ANSWER_KEYS_MAX],
                              tb_answer_context_t *context);

/* One answer in a request: a run of the assistant's messages, which system messages do not break.
 */
typedef struct {
    size_t first, end;     /* Positions in the request's messages. */
    tb_answer_key_t *keys; /* The surest first. */
    size_t key_count;
} tb_carried_answer_t;

/* All of a request's answers, in order, in `pool`. */
tb_carried_answer_t *tb_answers_carried(tb_pool_t *pool, tb_protocol_t protocol,
                                        const tb_sent_messages_t *messages, size_t *count);
/* Fills `keys` with those by which a later request will find this answer, but for the keys of its
 * items' ids, and returns how many there are. */
size_t tb_answer_keys_given(tb_protocol_t protocol, const tb_answer_context_t *context,
                            const tb_message_t *answer, tb_answer_key_t keys[TB_ANSWER_KEYS_MAX]);
