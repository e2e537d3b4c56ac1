/* Each conversation runs one turn at a time, and its other turns wait in its queue.
 *
 * Turns begin in the order in which they came, with two exceptions. The operator's reset goes to
 * the front. A turn that brings the result of an open tool call goes before the others, so that no
 * new message comes between a call and its result.
 *
 * A queue exists while it has turns, and keeps its conversation in memory for that time. */
#pragma once

#include "conversation/conversation.h"
#include "core/list.h"
#include "turn/validate.h"

typedef struct tb_queues tb_queues_t;

/* A turn's place in a queue, as part of the turn's own object. */
typedef struct {
    const tb_valid_request_t *request;
    /* Only the queue uses these. */
    struct tb_queue *queue;
    tb_link_t link;
} tb_queue_place_t;

typedef struct {
    /* It is this turn's go, and the conversation is ready. The turn must append, or leave. */
    void (*begin)(tb_queue_place_t *place);
    /* The turn's append has ended. After a failure the turn must leave, or be put back. */
    void (*appended)(tb_queue_place_t *place, tb_log_status_t status, const char *cause);
    /* A log that the waiting turn needs cannot be loaded. The turn must leave. */
    void (*load_failed)(tb_queue_place_t *place, tb_log_status_t status, const char *cause);
} tb_queue_handlers_t;

tb_queues_t *tb_queues_new(tb_conversation_cache_t *cache, const tb_queue_handlers_t *handlers);
void tb_queues_free(tb_queues_t *queues); /* Every turn must have left. */
/* The number of turns in a conversation's queue, the running one included. */
size_t tb_queue_length(const tb_queues_t *queues, const char *conversation_name);

/* The turn may begin, and even leave, before this returns. */
void tb_queue_join(tb_queues_t *queues, tb_queue_place_t *place);
/* A waiting turn may leave at any time. The running turn may leave only from a handler. */
void tb_queue_leave(tb_queue_place_t *place);
/* Makes the running turn wait again, at the front. */
void tb_queue_put_back(tb_queue_place_t *place);
tb_conversation_t *tb_queue_conversation(const tb_queue_place_t *place);
