/* What all turns of an LLM Job have in common. Each joins two calls: one to the controller, which
 * claims the turn and carries its events, and one to the provider. This module keeps both, with the
 * credential and the deadlines. Its owner (own_turn.h, relayed_turn.h or translated_turn.h) makes
 * the request, and turns the response into events. */
#pragma once

#include "conf/conf.h"
#include "core/loop.h"
#include "grpc/client.h"
#include "job/credential.h"
#include "net/http.h"

typedef struct {
    const tb_job_conf_t *conf;
    tb_client_t *client;
    tb_http_t *http;
    /* Runs after each turn, and when the memory account is within its limit again. */
    tb_callback_t *on_room;
    void *ctx;
    size_t count;
    /* Turns that have collected a large response before the controller could see it, oldest first.
     */
    tb_list_t collecting;
    tb_job_profile_t profile; /* From the latest read of the credential directory that succeeded. */
    /* A hash of the last warnings about the credential directory, so that they are logged once. */
    tb_hash_t logged_warnings;
    /* The controller logs each failed turn. The Job logs only when a fault begins or changes. */
    tb_hash_t logged_credential_error;
    bool is_unreachable;
    bool is_outdated; /* The Job has to make way for a new one, and gives back each new turn. */
    tb_ms_t confinement_checked;
} tb_llm_turns_t;

typedef struct tb_llm_turn tb_llm_turn_t;

typedef struct {
    /* Returns false if the body will be an error, which is waited for only briefly. */
    bool (*head)(void *ctx, int status, const tb_http_call_t *call);
    /* Returns true once the answer is over. The body's end is then waited for only briefly. */
    bool (*body)(void *ctx, tb_str_t bytes);
    /* The call to the provider is over. `cause` is NULL if its body ended normally. */
    void (*ended)(void *ctx, const tb_turn_error_t *cause);
    void (*writable)(void *ctx); /* Optional: the turn is no longer busy. */
    size_t (*size)(void *ctx);   /* What the owner holds, for the memory account. */
    void (*free)(void *ctx);     /* The turn is over, perhaps before its last event. */
    tb_ms_t ack_wait;            /* How long the controller may take to read the answer. */
} tb_llm_turn_handlers_t;

/* Takes over `pool`, which lasts until after `free`. */
TB_NOT_NULL tb_llm_turn_t *tb_llm_turn_claim(tb_llm_turns_t *turns, tb_pool_t *pool,
                                             tb_str_t turn_id,
                                             const tb_llm_turn_handlers_t *handlers, void *ctx);
/* Frees the turn's owner, and gives the turn another. */
void tb_llm_turn_hand_over(tb_llm_turn_t *turn, const tb_llm_turn_handlers_t *handlers, void *ctx);
/* The result has its key until the turn's last event. On failure, or if the Job is outdated, or the
 * directory is not as the assignment assumed, ends the turn and returns NULL. */
const tb_credential_t *tb_llm_turn_read_credential(tb_llm_turn_t *turn,
                                                   const tb_assignment_t *assignment);
/* Calls the provider once the claim is confirmed. Takes over the body. `ended` may post again. */
void tb_llm_turn_post(tb_llm_turn_t *turn, const tb_post_t *post);
/* Stops or resumes the reading of the provider's response. */
void tb_llm_turn_pause(tb_llm_turn_t *turn, bool is_paused);

/* True while the controller has not taken the events so far, or has asked for a pause. */
bool tb_llm_turn_is_busy(const tb_llm_turn_t *turn);
void tb_llm_turn_send(tb_llm_turn_t *turn, const tb_event_t *event); /* Not the last one. */
/* Tells the controller, if it has asked, once the provider has counted the prompt. A turn that is
 * then cut off is charged by that count. */
void tb_llm_turn_report_usage(tb_llm_turn_t *turn, tb_usage_t usage);
/* The error as an agent may see it: the key is blanked, and it has the provider's retry-after. */
tb_turn_error_t tb_llm_turn_prepare_error(const tb_llm_turn_t *turn, const tb_turn_error_t *error);
/* Closes the call to the provider, and sends the last event with the key blanked in its error. */
void tb_llm_turn_end(tb_llm_turn_t *turn, const tb_event_t *ending);
