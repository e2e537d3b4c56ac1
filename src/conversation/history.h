/* What a conversation's log adds up to. The same records are applied when they are loaded and when
 * they have just been synced, so a restart changes nothing. */
#pragma once

#include "conversation/estimate.h"
#include "conversation/outcomes.h"
#include "core/map.h"

/* A message of the history. */
typedef struct {
    const tb_record_t *record;
    size_t json_size, weight, images; /* Kept here, since each turn adds them all up. */
    bool was_sent;                    /* A request to a provider ended with it. */
    bool state_refused;               /* Its provider state is no longer sent. */
} tb_entry_t;

/* Starts as {0}. Only conversation.c changes it. */
typedef struct {
    tb_entry_t *entries;
    size_t count, capacity;
    size_t answered; /* How many entries reach up to the last answer. */
    uint64_t last_turn;
    uint64_t routed_turn;          /* The last that the router answered, once its log is read. */
    const tb_record_t *latest;     /* The latest turn. */
    const tb_record_t *remembered; /* The turn whose model later ones get. */
    tb_prompt_records_t setup;
    tb_prompt_records_t
        routing;                /* What the latest turn brought, if it is or may be the router's. */
    const tb_record_t *speaker; /* The first message that has an agent. */
    bool several_agents;
    tb_outcomes_t outcomes;

    /* Entries before the window are freed at the next answer; until then it may move back. */
    size_t window;
    bool has_lost_entries;
    size_t weight;        /* Of the entries that are sent. */
    size_t wanted_weight; /* Set when a provider's error asks for a smaller window. */
    /* The router's window is made afresh for each turn, so what its errors asked for is kept. */
    const tb_record_t *refused_router;
    size_t router_weight;
    tb_scale_t scale;
    /* A context whose size has shown: a turn of its model, and the tokens. */
    const tb_record_t *full_turn;
    uint64_t full_tokens;

    /* An attempt is a turn that brought messages, and the turns without any that retry it. */
    uint64_t attempt;  /* Its first turn; 0 once it has had its answer, or was dropped. */
    size_t attempt_at; /* Its first entry. */
    tb_prompt_records_t setup_before;
    size_t window_before;
    tb_prompt_records_t setup_accepted; /* As of the last answer. */
    bool marked_sent;                   /* The latest turn set the last entry's `was_sent`. */
    unsigned drops;                     /* Since the last answer. */

    tb_records_t staged; /* A turn whose messages have not all come. */
    size_t owed;
} tb_history_t;

void tb_history_apply(tb_history_t *conversation, const tb_record_t *record);
/* For a record of the router's log. */
void tb_history_apply_routed(tb_history_t *conversation, const tb_record_t *record);
void tb_history_free(tb_history_t *conversation); /* Leaves it empty. */

/* About how many bytes of memory it takes: in all, and for the messages after the last answer. */
size_t tb_history_size(const tb_history_t *conversation);
size_t tb_history_unanswered_size(const tb_history_t *conversation);
/* The system prompt and tools of the latest turn. */
tb_prompt_records_t tb_history_prompt(const tb_history_t *conversation);
/* The user's entry that opens the exchange of entry `at`, or else `at` itself. It is sent even
 * if the window starts later in that exchange, since it holds the task. */
size_t tb_history_first_user_message(const tb_history_t *conversation, size_t at);
/* True if a turn that has no answer left just these messages in the history: the turn with the
 * request_id of `start`, or the latest if that has none. It may have left further tool results, as
 * the sidecar adds those of remote tools. */
bool tb_history_has(const tb_history_t *conversation, const tb_record_t *start,
                    const tb_records_t *messages);
/* Adds the ids of the calls that have no result. They are borrowed from the conversation. */
void tb_history_open_calls(const tb_history_t *conversation, tb_map_t *ids);
/* For a `dropped` record, now that the provider has refused the latest turn's content. */
uint64_t tb_history_suspects(const tb_history_t *conversation);

static inline const tb_message_t *tb_entry_message(const tb_entry_t *entry) {
    return &entry->record->message.msg;
}
