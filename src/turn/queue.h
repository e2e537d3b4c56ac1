/* A conversation's queue decides when each of its turns may use it. A queue exists while it has
 * turns, and keeps its conversation in memory for that time.
 *
 * Our own turns run one at a time. They begin in the order in which they came, with two exceptions.
 * The operator's reset goes to the front. A turn that brings the result of an open tool call goes
 * before the others, so that no new message comes between a call and its result.
 *
 * Relayed turns run side by side, and wait only for the conversation to be loaded.
 *
 * With a store that replicas share (conversation/sharing.h), the conversation catches up before any
 * turn uses it. An own turn also holds it, from before it begins until it leaves. Relayed turns
 * append one after another, and hold nothing until one loses a race with another replica. Then the
 * conversation is held for one append of each turn that waits, so that none can lose for ever. */
#pragma once

#include "conversation/sharing.h"
#include "core/list.h"
#include "turn/validate.h"

typedef struct tb_queues tb_queues_t;
typedef struct tb_queue_place tb_queue_place_t;

typedef struct {
    /* The turn has stopped waiting, and its conversation is ready. One of our own turns must now
     * append, or leave. */
    void (*ready)(tb_queue_place_t *place);
    /* The turn's append has ended. After a failure the turn must leave, or be put back. */
    void (*appended)(tb_queue_place_t *place, tb_log_status_t status, const char *cause);
    /* A log that the waiting turn needs cannot be loaded. The turn must leave. */
    void (*load_failed)(tb_queue_place_t *place, tb_status_t status, const char *cause);
    /* Optional: whether the turn, or its append, goes on waiting while the database is away. */
    bool (*waits_for_database)(tb_queue_place_t *place);
} tb_queue_handlers_t;

/* A turn's place in a queue, as part of the turn's own object. */
struct tb_queue_place {
    const tb_queue_handlers_t *handlers;
    const char *conversation_name;
    const tb_valid_request_t *request; /* NULL for a turn that runs side by side with others. */
    /* Only the queue uses these. */
    struct tb_queue *queue;
    tb_link_t link;
    uint64_t joined; /* See tb_conversation_moment. */
};

tb_queues_t *tb_queues_new(const tb_host_t *host, tb_conversation_cache_t *cache);
void tb_queues_free(tb_queues_t *queues); /* Every turn must have left. */
/* The number of turns in a conversation's queue, the running ones included. One that is known to
 * run at another replica counts too. */
size_t tb_queue_length(const tb_queues_t *queues, const char *conversation_name);

/* The turn may begin, and even leave, before this returns. */
void tb_queue_join(tb_queues_t *queues, tb_queue_place_t *place);
/* A waiting turn may leave at any time. Any other may leave only from a handler. */
void tb_queue_leave(tb_queue_place_t *place);
/* Makes a turn wait again, at the front, while its conversation is not ready. */
void tb_queue_put_back(tb_queue_place_t *place);
/* The same for a relayed turn, but at the back. */
void tb_queue_wait(tb_queue_place_t *place);
tb_conversation_t *tb_queue_conversation(const tb_queue_place_t *place);
/* As tb_conversation_append. A turn has one append under way at most. `is_last` says that the turn
 * will leave after it. */
void tb_queue_append(tb_queue_place_t *place, tb_log_kind_t log, tb_records_t *records,
                     bool is_last);
