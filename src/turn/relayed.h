/* Relayed turns (history/relay.h), for the HTTP front end. They have the life of any turn (turn.h),
 * but run side by side in their conversation.
 *
 * The agent's `logged` callback comes first. Its events are then RELAY_HEAD, any number of
 * RELAY_DATA, and COMPLETE or ERROR; an ERROR may come at any point. The engine holds bytes back
 * until the log has what they say, so the data that an agent gets has only `at_once`. */
#pragma once

#include "conversation/relayed_history.h"
#include "turn/turn.h"

/* The model that a request is about to go to. */
typedef struct {
    const tb_model_t *model;
    const tb_client_conf_t *client; /* Of the turn. NULL if it has been removed. */
    bool is_fallback;
    const tb_given_answers_t *answers; /* Of the conversation. */
    /* To be set if the result depends on an answer that `answers` may lack. The whole log is then
     * loaded, and the request is fitted again. */
    bool *needs_whole_log;
} tb_destination_t;

/* Changes `request`, which was made for the model that the agent asked for, to suit a destination.
 * The results last until the next call. `changes` gets a JSON string for each change, in an open
 * array. Returns false if that model cannot take the request. */
typedef bool tb_fit_t(void *ctx, const tb_destination_t *destination, tb_relay_request_t *request,
                      tb_buf_t *changes, tb_turn_error_t *error);

typedef struct {
    const char *conversation_name; /* A valid id (history/layout.h). */
    tb_str_t model;                /* Our name for it. */
    tb_relay_request_t request;    /* As the Job is to get it. */
    const tb_split_request_t *split;
    size_t tree_size; /* Of the body's tree, which a Job makes too; without strings. */
    tb_str_t changes; /* See tb_relayed_opening_t. */
    tb_answer_context_t context;
    tb_fit_t *fit; /* Optional. */
    void *fit_ctx;
} tb_relayed_request_t;

/* Borrows all that `request` points to until the turn's last callback, or tb_turn_hang_up. The
 * caller counts that in the memory account. */
void tb_turn_open_relayed(tb_turns_t *turns, const tb_relayed_request_t *request,
                          tb_agent_t *agent);
/* The room that the turn itself needs in that account, to log the request if all of it is new. */
size_t tb_relayed_bytes_to_log(const tb_relayed_request_t *request);

/* ---- Looking into a conversation, to fill in a request's references ---- */

/* Part of the front end's own object. Exactly one callback ends it, perhaps before tb_recall_start
 * returns. Neither callback may call into the engine, except for tb_relayed_recall. */
typedef struct tb_recall tb_recall_t;
struct tb_recall {
    /* `history` is borrowed for the call. */
    void (*loaded)(tb_recall_t *recall, const tb_relayed_history_t *history);
    void (*refuse)(tb_recall_t *recall, tb_status_t status, const char *cause);
    bool needs_whole_log;        /* The history must not be a partial one. */
    struct tb_recall_wait *wait; /* Set by the engine while the conversation loads. */
};

void tb_recall_start(tb_turns_t *turns, const char *conversation_name, tb_recall_t *recall);
void tb_recall_cancel(tb_recall_t *recall); /* Accepts one that has ended or never began. */
