/* The members of tb_history_t, for the files that implement history.h: history.c applies
 * records, history_queries.c says what the history holds, and history_request.c builds the latest
 * turn's request. A new member also needs a line in history_point.c, which saves the history. */
#pragma once

#include "conversation/history.h"
#include "conversation/refusals.h"

struct tb_history {
    tb_entries_t entries;
    size_t capacity;
    uint64_t last_entry_number;
    size_t answered;        /* The number of entries up to and including the last answer. */
    bool has_freed_entries; /* Older entries left the window, and are no longer in memory. */

    uint64_t last_turn;
    const tb_record_t *latest_start;
    const tb_record_t *model_start;    /* The latest `turn` record of an agent that has a model. */
    const tb_record_t *answered_start; /* That of the last answer. */
    bool latest_marked_entry; /* The latest turn set `ended_a_request` on the last entry. */
    bool is_on_fallback;      /* `latest_start` is then a copy that names the fallback. */
    bool latest_has_failed;   /* Or was cancelled. */
    tb_outcomes_t *outcomes;

    tb_prompt_records_t prompt;
    tb_prompt_records_t answered_prompt; /* The prompt as it was at the last answer. */

    const tb_record_t *first_named_answer; /* The first assistant's message that names an agent. */
    bool has_several_agents;

    size_t window_size; /* The estimated size of the entries in the window. */
    tb_token_ratio_t token_ratio;
    struct {
        const tb_record_t *start; /* Of a recent turn that was answered, or NULL. */
        size_t size;              /* The estimated size of its request. */
    } measured;
    tb_refusals_t *refusals;
    tb_records_t cancelled_calls;

    struct {
        uint64_t turn;          /* Its first turn. 0 once it has been answered or dropped. */
        uint64_t messages_turn; /* The turn that brought the agent's messages. */
        size_t first_entry;
        tb_prompt_records_t prompt_before;
        size_t window_before;
    } submission;

    struct {
        /* What the latest turn brought, if that turn is the router's or has lost its first line. */
        tb_prompt_records_t prompt;
        uint64_t answered_turn; /* Known only once the router's log has been read. */
        uint64_t answer_line;   /* Of that turn's answer, in the router's log. */
    } router;

    /* A turn takes effect only once all of its messages have come. Until then they wait here. */
    tb_records_t pending;
    size_t missing_messages;
};

/* What the latest turn's request is made from. It borrows from the history. */
tb_view_source_t tb_history_view_source(const tb_history_t *history);
