/* The turns that an LLM Job is running: each joins a call to the provider and one to the
 * controller. */
#pragma once

#include "conf/conf.h"
#include "core/loop.h"
#include "grpc/client.h"
#include "history/turn.h"
#include "net/http.h"

typedef struct {
    const tb_job_conf_t *conf;
    tb_client_t *client;
    tb_http_t *http;
    tb_callback_t *on_ended; /* Runs from the loop after each turn. */
    void *ctx;
    size_t count;
    /* A hash of the last warnings about the credential directory, so that they are logged once. */
    tb_hash_t logged_warnings;
} tb_llm_turns_t;

/* Claims the turn and runs it. Keeps nothing of `assignment`, which must have a message. */
void tb_llm_turn_start(tb_llm_turns_t *turns, const tb_assignment_t *assignment);
