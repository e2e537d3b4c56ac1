/* The Kubernetes API, as a pod reaches it. The token and the CA are read again for each request,
 * since both rotate. */
#pragma once

#include "conf/conf.h"

typedef struct {
    int status;          /* 0 if no whole response came. */
    tb_str_t body;       /* Empty for a stream of lines. */
    tb_ms_t retry_after; /* 0 if the server asks for no wait. */
    tb_err_t cause;      /* Unless the status is 2xx. */
} tb_api_reply_t;

typedef struct {
    const char *method;
    const char *group; /* With its version, as in "batch/v1". */
    const char *path;  /* From the plural on, with any query. */
    tb_str_t body;
    tb_str_t hidden;   /* Kept out of the reply's `cause`. It must last until `done`. */
    tb_ms_t quiet_for; /* How long the server may say nothing, beyond the usual limit. */
    /* If set, it gets a 200's body line by line, and can end the call by returning false. */
    bool (*line)(void *ctx, tb_str_t line);
    void (*done)(void *ctx, const tb_api_reply_t *reply); /* Once, from the loop. */
    void *ctx;
} tb_api_request_t;

bool tb_api_open(const tb_kubernetes_conf_t *conf, tb_err_t *err); /* Once in a process. */
const char *tb_api_namespace(void);
void tb_api_send(const tb_api_request_t *request); /* Copies what it needs. */

static inline bool tb_api_ok(const tb_api_reply_t *reply) {
    return reply->status / 100 == 2;
}

/* The wait before another try. `backoff` is the caller's, and starts as 0. */
tb_ms_t tb_api_pause(tb_ms_t *backoff, tb_ms_t retry_after);
