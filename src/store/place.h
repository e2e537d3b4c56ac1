/* Where replicas share a history, a turn of a client that has a `requests_per_minute` or a
 * `concurrency` needs a place. The database grants it, counts it as a request, and counts it as an
 * open turn until it is released. */
#pragma once

#include "conf/client.h"
#include "core/clock.h"

#define TB_PLACES_MAX 65536 /* Of one server: the highest turns.max_open. */

typedef struct {
    uint64_t number; /* Counts a server's requests from 1. */
    char client[TB_CLIENT_NAME_SIZE];
    uint64_t per_minute, concurrency; /* 0 if the client has no such limit. */
    uint64_t is_repeat;               /* An earlier log worker may have stored it. */
} tb_place_request_t;

typedef enum {
    TB_PLACE_GRANTED,
    TB_PLACE_OVER_RATE,
    TB_PLACE_OVER_CONCURRENCY,
    TB_PLACE_FAILED,
} tb_place_outcome_t;

typedef struct {
    tb_place_outcome_t outcome;
    tb_ms_t wait;   /* OVER_RATE: until one more request fits. */
    tb_err_t cause; /* FAILED. */
} tb_place_decision_t;

/* Neither may call back. A place is released once, unless its decision has refused it. */
typedef struct {
    void (*take)(const tb_place_request_t *request);
    void (*release)(uint64_t number);
} tb_place_ops_t;
