/* This folder is the controller's Kubernetes support. It has two users. The watch worker
 * (watch.h) turns TightbeamModel and TightbeamChannel resources into the catalog of models and
 * channels, and TightbeamClient resources into the clients, and writes their status (status.h). The
 * launcher (launcher.h) creates and deletes a Kubernetes Job for each Job that the controller
 * needs. Both learn the cluster's state from informers (informer.h), which list and watch objects.
 *
 * This header is the API client that they share. It uses the pod's service account. The token
 * and the CA are read again for each request, because Kubernetes rotates both. */
#pragma once

#include "conf/conf.h"

typedef struct {
    int status;          /* 0 if no whole response came. */
    tb_str_t body;       /* Empty for a stream of lines. */
    tb_ms_t retry_after; /* 0 if the server asks for no wait. */
    tb_err_t cause;      /* The error, if the status is not 2xx. */
} tb_api_reply_t;

typedef struct {
    const char *method;
    const char *group; /* The API group and version, as in "batch/v1", or NULL. */
    /* The path after the namespace, with any query, as in "jobs?limit=100". Without a group, the
     * path after the first slash. */
    const char *path;
    tb_str_t body; /* JSON. That of a PATCH is a merge patch. */
    /* Text to remove from the reply's `cause`. Must stay valid until `done` is called. */
    tb_str_t secret;
    /* Only for a watch. Receives the body of a 200 response line by line. Returning false ends the
     * call. */
    bool (*line)(void *ctx, tb_str_t line);
    /* Called once, from the event loop. */
    void (*done)(void *ctx, const tb_api_reply_t *reply);
    void *ctx;
} tb_api_request_t;

/* Call once per process. */
bool tb_api_open(const tb_kubernetes_conf_t *conf, tb_err_t *err);
const char *tb_api_namespace(void);
/* A watch must ask the server to end it after this long. A quiet watch looks like a dead
 * connection, so the call fails if it is silent for half as long again. */
uint32_t tb_api_watch_seconds(void);
void tb_api_send(const tb_api_request_t *request); /* Copies the path and the body. */

static inline bool tb_api_ok(const tb_api_reply_t *reply) {
    return reply->status / 100 == 2;
}

/* Returns the wait before the next try, and increases `*backoff`, which the caller starts at 0. */
tb_ms_t tb_api_retry_delay(tb_ms_t *backoff, tb_ms_t retry_after);
