/* A command's connection to the sidecar's socket. tightbeam-socket(7) has the methods. */
#pragma once

#include "sidecar/jsonrpc.h"

/* The caller sets the callbacks and `ctx`, and leaves the rest zero. */
typedef struct {
    void (*message)(void *ctx, const tb_jsonrpc_t *message);
    /* The link is closed when this is called. */
    void (*lost)(void *ctx, const char *cause);
    void *ctx;
    tb_frames_t *frames; /* NULL while the link is closed. */
} tb_daemon_link_t;

/* On failure, errno has the cause too. */
bool tb_daemon_link_open(tb_daemon_link_t *link, tb_err_t *err);
void tb_daemon_link_close(tb_daemon_link_t *link); /* Does nothing if the link is closed. */

/* If `message` is an error reply or an `error` notification, describes it in `cause` and returns
 * true. `method` is what the daemon was asked for. */
bool tb_daemon_link_read_error(const tb_jsonrpc_t *message, const char *method, tb_buf_t *cause);
/* The agent's text in an `output` notification. Empty for any other message. */
tb_str_t tb_daemon_link_read_text(const tb_jsonrpc_t *message);

/* Runs the event loop until tb_loop_stop or Ctrl-C. Returns false for Ctrl-C. */
bool tb_daemon_link_run(void);
