#include "grpc/server.h"

#include "grpc/listener.h"
#include "grpc/queue.h"
#include "grpc/rpc_setup.h"
#include "grpc/wire.h"
#include "turn/limits.h"

#include <fcntl.h>
#include <grpc/grpc_posix.h>
#include <grpc/grpc_security.h>
#include <grpc/support/alloc.h>
#include <stdlib.h>
#include <strings.h>

#define FIRST_MESSAGE_LIMIT (60 * TB_SECOND)
#define LAST_REPLIES_LEAST (2 * TB_SECOND)

typedef struct {
    const tb_method_t *methods;
    void *ctx;
} service_t;

struct tb_server {
    grpc_server *grpc;
    service_t *services;
    size_t service_count, service_capacity;
    tb_hash_t token_hash;
    bool closing;
    tb_op_t shutdown;

    tb_op_t accepting;
    grpc_call *call;
    grpc_call_details details;
    grpc_metadata_array headers;
};

static grpc_arg settings[] = {
    TB_INT_ARG(GRPC_ARG_MAX_RECEIVE_MESSAGE_LENGTH, TB_REQUEST_MAX),
    /* A second instance must fail, not share the port. */
    TB_INT_ARG(GRPC_ARG_ALLOW_REUSEPORT, 0),
    /* An agent whose machine has gone must not hold its conversation. */
    TB_INT_ARG(GRPC_ARG_KEEPALIVE_TIME_MS, 60 * TB_SECOND),
    TB_INT_ARG(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, 60 * TB_SECOND),
    TB_INT_ARG(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1),
    TB_INT_ARG(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0),
    TB_INT_ARG(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS, TB_SECOND),
};

static bool shows_token(const tb_server_t *server) {
    if (!server->token_hash.hex[0])
        return true;
    const tb_str_t scheme = TB_STR("Bearer "),
                   value = tb_header_find(&server->headers, "authorization");
    if (value.len <= scheme.len || strncasecmp(value.ptr, scheme.ptr, scheme.len) != 0)
        return false;
    const tb_hash_t shown = tb_sha256(tb_str_trim(tb_str_skip(value, scheme.len)));
    return tb_secret_eq(tb_str(shown.hex), tb_str(server->token_hash.hex));
}

static void open_call(tb_server_t *server, tb_rpc_t *rpc, const tb_method_t *method, void *ctx) {
    if (method->needs_token && !shows_token(server)) {
        tb_rpc_refuse(rpc, GRPC_STATUS_UNAUTHENTICATED,
                      "the bearer token is missing or wrong; send \"authorization: Bearer TOKEN\" "
                      "with the token in the controller's grpc.token_file");
        return;
    }
    if (!method->may_start_silent)
        tb_rpc_expect(rpc, FIRST_MESSAGE_LIMIT);
    char *peer = grpc_call_get_peer(server->call);
    const tb_incoming_t incoming = {
        .rpc = rpc,
        .turn_id = tb_header_find(&server->headers, TB_TURN_ID_HEADER),
        .peer = tb_str(tb_str_starts(tb_str(peer), "ipv") ? peer : ""),
    };
    method->open(ctx, &incoming);
    gpr_free(peer);
}

static void route(tb_server_t *server, tb_rpc_t *rpc) {
    if (server->closing) {
        tb_rpc_refuse(rpc, GRPC_STATUS_UNAVAILABLE, "the controller is stopping; try again");
        return;
    }
    const tb_str_t path = tb_slice_str(&server->details.method);
    for (size_t i = 0; i < server->service_count; i++)
        for (const tb_method_t *method = server->services[i].methods; method->path; method++)
            if (tb_str_is(path, method->path)) {
                open_call(server, rpc, method, server->services[i].ctx);
                return;
            }
    tb_rpc_refuse(rpc, GRPC_STATUS_UNIMPLEMENTED, "this controller does not serve that method");
}

static tb_op_done_t on_call;

static void accept_next(tb_server_t *server) {
    grpc_call_details_init(&server->details);
    grpc_metadata_array_init(&server->headers);
    if (grpc_server_request_call(server->grpc, &server->call, &server->details, &server->headers,
                                 tb_queue(), tb_queue(),
                                 tb_queue_tag(&server->accepting, on_call)) != GRPC_CALL_OK)
        tb_die("gRPC refuses to accept calls");
}

static void on_call(tb_op_t *op, bool ok) {
    tb_server_t *server = TB_OWNER(op, tb_server_t, accepting);
    if (ok)
        route(server, tb_rpc_new_server(server->call));
    grpc_call_details_destroy(&server->details);
    grpc_metadata_array_destroy(&server->headers);
    if (!server->closing)
        accept_next(server);
}

tb_server_t *tb_server_open(const tb_conf_t *conf, tb_err_t *err) {
    tb_queue_start();
    grpc_server *grpc =
        grpc_server_create(&(grpc_channel_args){TB_COUNT(settings), settings}, NULL);
    grpc_server_register_completion_queue(grpc, tb_queue(), NULL);
    if (!tb_listener_bind(grpc, conf, err)) {
        grpc_server_destroy(grpc);
        tb_queue_stop();
        return NULL;
    }
    grpc_server_start(grpc);
    tb_server_t *server = tb_alloc(sizeof *server);
    server->grpc = grpc;
    server->token_hash = conf->grpc.token_hash;
    accept_next(server);
    return server;
}

void tb_server_add(tb_server_t *server, const tb_method_t *methods, void *ctx) {
    server->services = tb_grow(server->services, server->service_count, &server->service_capacity,
                               sizeof *server->services);
    server->services[server->service_count++] = (service_t){methods, ctx};
}

void tb_server_reload(tb_server_t *server, const tb_conf_t *conf) {
    server->token_hash = conf->grpc.token_hash;
    tb_err_t err;
    if (!tb_listener_read_certificate(conf, &err))
        tb_log(TB_ERROR, "%s; the previous certificate is still in use", err.text);
}

void tb_server_adopt(tb_server_t *server, int fd) {
    fcntl(fd, F_SETFL, O_NONBLOCK);
    grpc_server_credentials *credentials = grpc_insecure_server_credentials_create();
    grpc_server_add_channel_from_fd(server->grpc, fd, credentials);
    grpc_server_credentials_release(credentials);
}

void tb_server_accept(tb_rpc_t *rpc, const tb_rpc_handlers_t *handlers, void *ctx) {
    tb_rpc_read(rpc, handlers, ctx);
}

static void on_shutdown(tb_op_t *op, bool ok) {
    (void)ok;
    grpc_server_destroy(TB_OWNER(op, tb_server_t, shutdown)->grpc);
}

void tb_server_close(tb_server_t *server, tb_ms_t deadline) {
    server->closing = true;
    const tb_ms_t left = deadline - tb_clock_now();
    tb_queue_wait(tb_rpc_all_flushed, left < LAST_REPLIES_LEAST ? LAST_REPLIES_LEAST
                                      : left < TB_FLUSH_LIMIT   ? left
                                                                : TB_FLUSH_LIMIT);
    grpc_server_shutdown_and_notify(server->grpc, tb_queue(),
                                    tb_queue_tag(&server->shutdown, on_shutdown));
    grpc_server_cancel_all_calls(server->grpc);
    tb_queue_stop();
    free(server->services);
    free(server);
}
