/* Collects a request's body, and makes of it what the engine needs for a relayed turn. All that it
 * keeps counts in the memory account. A JSON tree can be forty times the size of its text, so none
 * outlives the call that reads it. */
#pragma once

#include "http/route.h"
#include "protocol/references.h"
#include "turn/relayed.h"

typedef struct tb_preparation tb_preparation_t;

typedef struct {
    /* It has references. Nothing else but `is_stream` is set until they have been given. */
    tb_references_t missing;
    bool is_stream;                           /* The agent expects server-sent events. */
    tb_relayed_request_t request;             /* Without its conversation's name. */
    tb_answer_key_t keys[TB_ANSWER_KEYS_MAX]; /* Of the answers that it carries. */
    size_t key_count;
} tb_prepared_t;

/* Borrows both until it is freed. Returns NULL if the head announces a body that we cannot take. */
tb_preparation_t *tb_preparation_new(const tb_http_head_t *head, const tb_http_route_t *route,
                                     tb_str_t client, tb_api_error_t *error);
bool tb_preparation_add(tb_preparation_t *preparation, tb_str_t piece, tb_api_error_t *error);
/* Once the body is whole. `found` is NULL at first. If the result has `missing` references, the
 * caller looks for them and calls this again. The result lasts as long as `preparation`. On failure
 * returns NULL. `client` is NULL if it has been removed. */
const tb_prepared_t *tb_preparation_run(tb_preparation_t *preparation, const tb_conf_t *conf,
                                        const tb_client_conf_t *client,
                                        const tb_references_t *found, tb_api_error_t *error);
/* Checks that the memory account has room for the result's turn now. */
bool tb_preparation_check_room(const tb_preparation_t *preparation, tb_api_error_t *error);
void tb_preparation_free(tb_preparation_t *preparation); /* Accepts NULL. */
