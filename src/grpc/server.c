#include "grpc/server.h"

#include "grpc/call.h"
#include "net/acceptor.h"
#include "process/shm.h"

#include <fcntl.h>
#include <inttypes.h>
#include <openssl/ssl.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

/* An agent whose machine has gone must not hold its conversation. */
#define KEEPALIVE_INTERVAL (40 * TB_SECOND)
#define LAST_REPLIES_LEAST (2 * TB_SECOND)
#define OTHER_CALLS_MAX 8192 /* Beside the two of each turn. */
/* Past the limit, this many connections are still taken for a moment, to be told why not. */
#define SURPLUS_MAX 64
#define SURPLUS_LIFE TB_SECOND

typedef struct {
    const tb_method_t *methods;
    void *ctx;
} service_t;

struct tb_server {
    tb_acceptor_t *acceptor; /* NULL in a sidecar. */
    bool is_tcp;
    SSL_CTX *tls;
    service_t *services;
    size_t service_count, service_capacity;
    tb_hash_t token_hash;
    bool closing;

    uint32_t max_connections;
    size_t connection_count, max_calls;
    uint64_t last_number;
    tb_connection_t *surplus[SURPLUS_MAX];
    tb_timer_t *surplus_timer;
};

/* ---- Calls ---- */

static bool shows_token(const tb_server_t *server, const tb_metadata_t *headers) {
    if (!server->token_hash.hex[0])
        return true;
    const tb_str_t scheme = TB_STR("Bearer "),
                   value = tb_metadata_get(headers, TB_META_AUTHORIZATION);
    if (value.len <= scheme.len || strncasecmp(value.ptr, scheme.ptr, scheme.len) != 0)
        return false;
    const tb_hash_t shown = tb_sha256(tb_str_trim(tb_str_skip(value, scheme.len)));
    return tb_secret_eq(tb_str(shown.hex), tb_str(server->token_hash.hex));
}

static const tb_method_t *find_method(const tb_server_t *server, tb_str_t path, void **ctx) {
    for (size_t i = 0; i < server->service_count; i++) {
        *ctx = server->services[i].ctx;
        for (const tb_method_t *method = server->services[i].methods; method->path; method++)
            if (tb_str_is(path, method->path))
                return method;
    }
    return NULL;
}

static void refuse_call_past_limit(tb_connection_t *connection, tb_rpc_t *rpc) {
    tb_err_t cause;
    tb_err_set(
        &cause,
        "the controller is at its limit of %zu open calls; end some, or raise turns.max_open",
        ((const tb_server_t *)connection->owner)->max_calls);
    tb_rpc_refuse(rpc, GRPC_STATUS_RESOURCE_EXHAUSTED, cause.text);
    /* Refusals that are not read would pile up. */
    if (tb_connection_is_stuck(connection))
        tb_connection_close(connection, cause.text);
}

static void route(tb_connection_t *connection, tb_rpc_t *rpc, const tb_metadata_t *headers) {
    const tb_server_t *server = connection->owner;
    void *ctx = NULL;
    const tb_method_t *method = find_method(server, tb_metadata_get(headers, TB_META_PATH), &ctx);
    /* Only the Job that has a turn can keep such a call open, and that turn must go on. */
    const bool is_job = method && method->is_claim && !tb_connection_is_stuck(connection);
    if (server->closing) {
        tb_rpc_refuse(rpc, GRPC_STATUS_UNAVAILABLE, "the controller is stopping; try again");
    } else if (rpc->rank > server->max_calls && !is_job) {
        refuse_call_past_limit(connection, rpc);
    } else if (!tb_str_starts(tb_metadata_get(headers, TB_META_CONTENT_TYPE), TB_GRPC_TYPE)) {
        /* A web page can have a browser post any other type. */
        tb_rpc_refuse(rpc, GRPC_STATUS_INVALID_ARGUMENT, "send content-type: " TB_GRPC_TYPE);
    } else if (!method) {
        tb_rpc_refuse(rpc, GRPC_STATUS_UNIMPLEMENTED, "this controller does not serve that method");
    } else if (method->needs_token && !shows_token(server, headers)) {
        tb_rpc_refuse(rpc, GRPC_STATUS_UNAUTHENTICATED,
                      "the bearer token is missing or wrong; send \"authorization: Bearer TOKEN\" "
                      "with the token in the controller's grpc.token_file");
    } else {
        char peer[24] = "";
        if (connection->number)
            snprintf(peer, sizeof peer, "%" PRIu64, connection->number);
        if (!method->is_claim)
            tb_call_await_client(rpc);
        const tb_str_t turn_id = tb_metadata_get(headers, TB_META_TURN_ID);
        method->open(ctx, &(tb_incoming_t){.rpc = rpc, .turn_id = turn_id, .peer = tb_str(peer)});
    }
}

void tb_server_accept(tb_rpc_t *rpc, const tb_rpc_handlers_t *handlers, void *ctx) {
    rpc->handlers = handlers;
    rpc->ctx = ctx;
}

/* ---- Connections past the limit ---- */

static void refuse_surplus(tb_connection_t *connection, tb_rpc_t *rpc,
                           const tb_metadata_t *headers) {
    (void)headers;
    const tb_server_t *server = connection->owner;
    tb_err_t cause;
    tb_err_set(&cause,
               "the controller is at its limit of %" PRIu32
               " connections; close some, or raise grpc.max_connections",
               server->max_connections);
    tb_rpc_refuse(rpc, GRPC_STATUS_RESOURCE_EXHAUSTED, cause.text);
}

static tb_connection_t **find_surplus(tb_server_t *server, const tb_connection_t *connection) {
    for (size_t i = 0; i < SURPLUS_MAX; i++)
        if (server->surplus[i] == connection)
            return &server->surplus[i];
    return NULL;
}

static void forget_surplus(tb_connection_t *connection) {
    *find_surplus(connection->owner, connection) = NULL;
}

static void close_surplus(void *ctx) {
    tb_server_t *server = ctx;
    for (size_t i = 0; i < SURPLUS_MAX; i++)
        if (server->surplus[i])
            tb_connection_close(server->surplus[i], "there are too many");
}

static tb_connection_t *new_surplus(tb_server_t *server) {
    static const tb_connection_handlers_t handlers = {refuse_surplus, forget_surplus};
    tb_connection_t **place = find_surplus(server, NULL);
    if (!place)
        return NULL;
    if (!tb_timer_is_set(server->surplus_timer))
        tb_log(TB_WARN, "refusing connections past %" PRIu32 "; raise grpc.max_connections",
               server->max_connections);
    tb_timer_set(server->surplus_timer, SURPLUS_LIFE);
    return *place = tb_connection_new(&handlers, server);
}

/* ---- Connections ---- */

static void on_closed(tb_connection_t *connection) {
    ((tb_server_t *)connection->owner)->connection_count--;
}

static tb_connection_t *new_connection(tb_server_t *server) {
    static const tb_connection_handlers_t handlers = {route, on_closed};
    server->connection_count++;
    return tb_connection_new(&handlers, server);
}

static void on_accepted(void *ctx, int fd) {
    tb_server_t *server = ctx;
    tb_connection_t *connection = server->connection_count < server->max_connections
                                      ? new_connection(server)
                                      : new_surplus(server);
    if (!connection) {
        close(fd);
        return;
    }
    if (server->is_tcp)
        connection->number = ++server->last_number;
    tb_connection_attach(connection, tb_duct_open(fd, server->tls, NULL), KEEPALIVE_INTERVAL);
}

void tb_server_adopt(tb_server_t *server, int fd) {
    fcntl(fd, F_SETFL, O_NONBLOCK);
    tb_connection_attach(new_connection(server), tb_duct_open(fd, NULL, NULL), 0);
}

/* ---- Life ---- */

void tb_server_reload(tb_server_t *server, const tb_conf_t *conf) {
    server->token_hash = conf->grpc.token_hash;
    server->max_connections = conf->grpc.max_connections;
    server->max_calls = 2 * (size_t)conf->turns.max_open + OTHER_CALLS_MAX;
}

bool tb_server_set_key_pair(tb_server_t *server, int key_pair_fd, tb_err_t *err) {
    tb_str_t pair;
    if (!tb_shm_map(key_pair_fd, &pair, err))
        return false;
    SSL_CTX *tls = tb_tls_for_server(pair, err);
    tb_shm_unmap(pair);
    if (!tls)
        return false;
    SSL_CTX_free(server->tls);
    server->tls = tls;
    return true;
}

static bool start_listening(tb_server_t *server, const char *listen, tb_err_t *err) {
    const mode_t mask = umask(0);
    umask(mask);
    tb_address_t address;
    if (tb_address_parse(listen, &address, err)) {
        server->is_tcp = !address.is_unix;
        server->acceptor = tb_acceptor_open(&address, 0777 & ~mask, on_accepted, server, err);
    }
    return server->acceptor ||
           tb_fail(err, "cannot listen on %s: %s; change grpc.listen, or free that address", listen,
                   err->text);
}

static void destroy(tb_server_t *server) {
    tb_timer_free(server->surplus_timer);
    SSL_CTX_free(server->tls);
    free(server->services);
    free(server);
}

tb_server_t *tb_server_open(const tb_conf_t *conf, tb_err_t *err) {
    tb_server_t *server = tb_alloc(sizeof *server);
    server->surplus_timer = tb_timer_new(close_surplus, server);
    tb_server_reload(server, conf);
    /* A sidecar has no listener, since the agent shares the pod's loopback. */
    if (conf->mode == TB_MODE_SIDECAR || start_listening(server, conf->grpc.listen, err))
        return server;
    destroy(server);
    return NULL;
}

void tb_server_add(tb_server_t *server, const tb_method_t *methods, void *ctx) {
    server->services = tb_grow(server->services, server->service_count, &server->service_capacity,
                               sizeof *server->services);
    server->services[server->service_count++] = (service_t){methods, ctx};
}

void tb_server_close(tb_server_t *server, tb_ms_t deadline) {
    server->closing = true;
    tb_acceptor_close(server->acceptor);
    const tb_ms_t left = deadline - tb_clock_now();
    tb_connections_await_delivery(left < LAST_REPLIES_LEAST ? LAST_REPLIES_LEAST
                                  : left < TB_CLIENT_WAIT   ? left
                                                            : TB_CLIENT_WAIT);
    tb_connections_close(server, true);
    destroy(server);
}
