/* An HTTP call whose response is wanted whole. It keeps the rules of net/http.h. */
#pragma once

#include "net/http.h"

#define TB_FETCH_HEADERS_MAX 6

typedef struct tb_fetch tb_fetch_t;

/* The response. It is freed when `done` returns. */
typedef struct {
    int status; /* 0 if no whole response came; then `cause` says why. */
    const char *cause;
    bool is_too_large;
    bool is_unsent; /* No connection was made, so the server cannot have acted on the request. */
    tb_str_t body;
    const char *headers[TB_FETCH_HEADERS_MAX]; /* The wanted ones, in order; "" where absent. */
} tb_fetched_t;

typedef struct {
    tb_http_request_t request;
    /* Optional: the names of the headers to return, ending with NULL. The list must outlive the
     * fetch. */
    const char *const *wanted;
    size_t body_max;
    tb_ms_t limit; /* The time for the whole call. */
    /* Once, from the loop, unless it is cancelled. The fetch is gone by then. */
    void (*done)(void *ctx, const tb_fetched_t *fetched);
    void *ctx;
} tb_fetch_plan_t;

TB_NOT_NULL tb_fetch_t *tb_fetch_start(tb_http_t *http, const tb_fetch_plan_t *plan);
void tb_fetch_cancel(tb_fetch_t *fetch); /* Accepts NULL. */
