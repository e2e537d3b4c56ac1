/* What a conversation of relayed turns remembers: the numbers of its turns and its pieces
 * (history/pieces.h), and the items that a later Responses request may refer to. The agent owns the
 * history itself, so there is no window, and nothing is repaired.
 *
 * Turns run side by side. So a record is applied as soon as it is planned, and the next record may
 * name its pieces before it is synced. That is safe, because the store keeps appends in order, and
 * fails all that follow one that has failed. In a store that replicas share, another may take the
 * same numbers first. There the next record is planned only once the last is stored.
 *
 * A history that comes from a saved point may be partial: it has the newest turns and all that they
 * have sent, but not the older ones. What it knows is right. An old piece that is sent again is
 * logged again, within a limit. Past that limit, and for an old answer or reference, the caller
 * must have the whole log loaded. */
#pragma once

#include "conversation/given_answers.h"
#include "history/pieces.h"

typedef struct tb_relayed_history tb_relayed_history_t;

tb_relayed_history_t *tb_relayed_history_new(void);
void tb_relayed_history_free(tb_relayed_history_t *history);
/* Takes each record that has `relayed`, in the order of the log. */
void tb_relayed_history_apply(tb_relayed_history_t *history, const tb_record_t *record);
size_t tb_relayed_history_bytes(const tb_relayed_history_t *history); /* About its memory. */
const tb_given_answers_t *tb_relayed_history_answers(const tb_relayed_history_t *history);
bool tb_relayed_history_is_partial(const tb_relayed_history_t *history);
/* Whether the history of the whole log would fit in so much memory. A log can outgrow any memory,
 * since it may grow while only a part of it is loaded. */
bool tb_relayed_history_whole_fits(const tb_relayed_history_t *history, size_t memory);
/* Writes the history, or reads it into a new one. If that fails, the history can only be freed. */
void tb_relayed_history_point(tb_relayed_history_t *history, tb_point_codec_t *codec);

/* ---- Planning. The caller applies and appends the record before it plans another. ---- */

typedef struct {
    tb_str_t model; /* Our name for it. */
    tb_endpoint_t endpoint;
    tb_str_t asked_model;
    const tb_split_request_t *split;
    tb_str_t changes; /* A JSON array of strings: what the server has changed. May be empty. */
    tb_str_t client;
} tb_relayed_opening_t;

/* The `request` record of the next turn. It borrows nothing from `opening`. */
const tb_record_t *tb_relayed_plan_request(const tb_relayed_history_t *history,
                                           const tb_relayed_opening_t *opening);
/* Whether the log could grow too much by pieces that it has already, if `request` were appended.
 * The request must then be planned again, on the whole log. */
bool tb_relayed_may_repeat_too_much(const tb_relayed_history_t *history,
                                    const tb_record_t *request);
/* A `calls` record, with copies of the calls. An input that is no JSON object is put inside one. */
const tb_record_t *tb_relayed_plan_calls(uint64_t turn, const tb_tool_call_t *calls, size_t count);

typedef struct {
    tb_endpoint_t endpoint;
    /* The answer, which has its text but no calls; or `failed` or `cancelled`. */
    const tb_record_t *ending;
    const tb_record_t *request; /* The turn's first record. */
    tb_str_t model;             /* Of its last attempt. */
    /* All of the turn's calls, also those that were cut off, and whether a `calls` record has each.
     */
    const tb_tool_call_t *calls;
    const bool *is_logged;
    size_t call_count;
    tb_relay_end_t end; /* From a Job, so it is checked. */
    tb_str_t changes;   /* As above, but the Job's, and so it is checked too. */
    tb_answer_context_t context;
} tb_relayed_ending_t;

/* The ending as it is logged. It borrows nothing from `ending`, or holds what it does. */
const tb_record_t *tb_relayed_plan_ending(const tb_relayed_history_t *history,
                                          const tb_relayed_ending_t *ending);

/* ---- For references. The results are copies in `pool`. ---- */

/* False if this conversation does not have the id. An item's id gives that item, and a response's
 * id its whole input and then its output. */
bool tb_relayed_recall(const tb_relayed_history_t *history, tb_pool_t *pool, tb_str_t id,
                       bool is_response, tb_str_t **items, size_t *count);
