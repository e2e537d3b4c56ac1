/* What a conversation's log adds up to. The same records are applied when they are loaded and when
 * they have just been synced, so a restart changes nothing. */
#pragma once

#include "history/record.h"

/* A message of the history. */
typedef struct {
    const tb_record_t *record;
    bool was_sent; /* A request to a provider ended with it. */
} tb_entry_t;

/* Either may be NULL. */
typedef struct {
    const tb_record_t *system, *tools;
} tb_setup_t;

/* What became of a request_id. */
typedef struct {
    const tb_record_t *start;  /* The latest turn that had it. */
    uint64_t messages_turn;    /* The turn that logged its messages. */
    const tb_record_t *answer; /* NULL if it has none. */
} tb_outcome_t;

/* Starts as {0}. Only this module changes it. */
typedef struct {
    tb_entry_t *entries;
    size_t count, capacity;
    size_t answered;          /* How many entries reach up to the last answer. */
    const tb_record_t *start; /* The latest turn that named a model. */
    tb_setup_t setup;
    uint64_t last_turn;

    /* An attempt is a turn that brought messages, and the turns without any that retry it. */
    uint64_t attempt;    /* Its first turn; 0 once it has had its answer, or was dropped. */
    tb_setup_t before;   /* As the attempt found it. */
    tb_setup_t accepted; /* As of the last answer. */
    bool dropped_since_answer;

    tb_records_t staged; /* A turn whose messages have not all come. */
    size_t owed;

    tb_outcome_t *outcomes;
    size_t outcome_count, outcome_capacity;
} tb_conversation_t;

void tb_conversation_apply(tb_conversation_t *conversation, const tb_record_t *record);
void tb_conversation_free(tb_conversation_t *conversation); /* Leaves it empty. */

/* NULL if the id is empty or not among the latest TB_REQUEST_IDS_KEPT. */
const tb_outcome_t *tb_conversation_outcome(const tb_conversation_t *conversation, tb_str_t id);
/* True if a turn that has no answer left just these messages in the history: the turn with this
 * request_id, or the latest if `id` is empty. */
bool tb_conversation_has(const tb_conversation_t *conversation, tb_str_t id,
                         const tb_records_t *messages);
/* True if one of these is the first result for a call. */
bool tb_conversation_awaits(const tb_conversation_t *conversation, const tb_records_t *messages);
/* For a `dropped` record, now that the provider has refused the latest turn's content. */
uint64_t tb_conversation_suspects(const tb_conversation_t *conversation);

static inline const tb_msg_t *tb_entry_msg(const tb_entry_t *entry) {
    return &entry->record->message.msg;
}
