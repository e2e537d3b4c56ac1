#include "grpc/server.h"

#include "core/log_limiter.h"
#include "core/socket.h"
#include "grpc/fairness.h"
#include "grpc/ipc_calls.h"
#include "grpc/library.h"
#include "grpc/slow_clients.h"
#include "grpc/socket.h"
#include "host/host.h"
#include "net/acceptor.h"
#include "net/tls.h"
#include "net/token.h"

#include <inttypes.h>
#include <openssl/ssl.h>
#include <stdlib.h>
#include <unistd.h>

#define LAST_REPLIES_LEAST (2 * TB_SECOND)
#define OTHER_CALLS_MAX 8192 /* Beside the two of each turn. */
/* Past the limit, this many connections are still taken for a moment, to be told why not. */
#define SURPLUS_MAX 64
#define SURPLUS_LIFE TB_SECOND

typedef struct {
    const tb_method_t *methods;
    void *ctx;
} service_t;

typedef struct {
    tb_server_t *server;
    tb_acceptor_t *acceptor; /* NULL if it is off. */
    bool is_tcp;
    SSL_CTX *tls;
} listener_t;

struct tb_server {
    listener_t main, jobs;  /* Of grpc.listen, and of kubernetes.jobs_port. */
    tb_ms_t jobs_keepalive; /* Short, since only a ping finds a Job that hangs in a turn. */
    service_t *services;
    size_t service_count, service_capacity;
    tb_access_t *access;
    bool needs_client_certificate;
    bool closing;
    tb_log_limiter_t *limiter;
    tb_timer_t *limiter_timer;

    uint32_t max_connections;
    size_t connection_count, max_calls; /* A child Job counts as a connection. */
    bool has_clients;
    tb_fairness_t fairness; /* Empty without clients. */
    tb_list_t child_jobs;
    tb_connection_t *surplus[SURPLUS_MAX];
    tb_timer_t *surplus_timer;
};

typedef struct {
    tb_link_t link;
    tb_server_t *server;
    tb_ipc_calls_t *calls;
} child_job_t;

/* ---- Calls ---- */

static void tick_limiter(void *ctx) {
    const tb_server_t *server = ctx;
    const tb_ms_t now = tb_clock_now();
    const tb_ms_t next = tb_log_limiter_tick(server->limiter, now);
    if (next != TB_NEVER)
        tb_timer_set(server->limiter_timer, next - now);
}

/* Also tells the process log. `sort` is for the limiter. */
static void refuse(tb_server_t *server, const tb_incoming_t *call, grpc_status_code status,
                   const char *sort, const char *cause) {
    tb_err_t line;
    tb_err_set(&line, "refused a gRPC call of %.*s: %s", TB_FMT(call->path), cause);
    tb_log_limiter_warn(server->limiter, tb_clock_now(), sort, line.text);
    tick_limiter(server);
    tb_rpc_refuse(call->rpc, status, cause);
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

static void refuse_call_past_limit(tb_server_t *server, const tb_incoming_t *call) {
    tb_err_t cause;
    tb_err_set(
        &cause,
        "the controller is at its limit of %zu open calls; end some, or raise turns.max_open",
        server->max_calls);
    refuse(server, call, GRPC_STATUS_RESOURCE_EXHAUSTED, "gRPC calls past the limit", cause.text);
}

/* Sets the call's client, or refuses the call. */
static bool identify(tb_server_t *server, tb_incoming_t *call) {
    if (server->needs_client_certificate && !call->has_client_certificate) {
        refuse(server, call, GRPC_STATUS_UNAUTHENTICATED, "gRPC calls without a certificate",
               TB_NO_CERTIFICATE_TEXT "; connect with one that is signed by a CA in the "
                                      "controller's grpc.tls_client_ca");
        return false;
    }
    tb_denial_t denial = {0};
    const tb_client_conf_t *client =
        tb_access_identify(server->access, tb_bearer_token(call->authorization), &denial);
    if (client) {
        call->client = tb_str(client->name);
        return true;
    }
    if (denial.is_temporary) {
        refuse(server, call, GRPC_STATUS_UNAVAILABLE, "gRPC calls whose token cannot be checked",
               denial.cause);
        return false;
    }
    tb_access_count_bad_token(server->access);
    tb_err_t cause;
    if (denial.cause)
        tb_err_set(&cause, TB_BAD_TOKEN_TEXT ": %s", denial.cause);
    else
        tb_err_set(&cause, TB_BAD_TOKEN_TEXT "; send \"authorization: Bearer TOKEN\" with %s",
                   tb_access_remedy(server->access));
    refuse(server, call, GRPC_STATUS_UNAUTHENTICATED, "gRPC calls with a bad token", cause.text);
    return false;
}

/* Refuses the call if it would take more than its caller's share. */
static bool check_shares(tb_server_t *server, const tb_incoming_t *call) {
    tb_err_t cause;
    if (call->client.len > 0 &&
        !tb_fairness_admit_connection(&server->fairness, call, server->max_connections))
        tb_err_set(&cause,
                   "client \"%.*s\" has its share of the limit of %" PRIu32
                   " connections; close some, or raise grpc.max_connections",
                   TB_FMT(call->client), server->max_connections);
    else if (!tb_fairness_admit_call(&server->fairness, call, server->max_calls))
        tb_err_set(&cause,
                   "this caller has its share of the limit of %zu open calls; end some, or raise "
                   "turns.max_open",
                   server->max_calls);
    else
        return true;
    refuse(server, call, GRPC_STATUS_RESOURCE_EXHAUSTED, "gRPC calls past a client's share",
           cause.text);
    return false;
}

static void route(void *arg, const tb_incoming_t *incoming) {
    tb_server_t *server = arg;
    tb_incoming_t call = *incoming;
    tb_rpc_t *rpc = call.rpc;
    void *ctx = NULL;
    const tb_method_t *method = find_method(server, call.path, &ctx);
    if (server->closing) {
        tb_rpc_refuse(rpc, GRPC_STATUS_UNAVAILABLE, "the controller is stopping; try again");
    } else if (!method) {
        tb_rpc_refuse(rpc, GRPC_STATUS_UNIMPLEMENTED, "this controller does not serve that method");
    } else if (!server->has_clients && tb_rpc_count() > server->max_calls && !method->is_claim) {
        /* Only the Job that has a turn can keep a claim open, and that turn must go on. */
        refuse_call_past_limit(server, &call);
    } else if ((method->needs_no_token || identify(server, &call)) &&
               (!server->has_clients || method->is_claim || check_shares(server, &call))) {
        rpc->awaits_request = !method->is_claim;
        method->open(ctx, &call);
    }
}

static void route_network_call(void *ctx, const tb_incoming_t *call) {
    const listener_t *listener = ctx;
    tb_server_t *server = listener->server;
    if (listener == &server->jobs) {
        const tb_method_t *method = find_method(server, call->path, &(void *){0});
        if (!method || !method->is_for_jobs) {
            tb_rpc_refuse(call->rpc, GRPC_STATUS_UNIMPLEMENTED,
                          "this port serves only Jobs; call the port of grpc.listen");
            return;
        }
    }
    route(server, call);
}

void tb_server_accept(tb_rpc_t *rpc, const tb_rpc_handlers_t *handlers, void *ctx) {
    rpc->handlers = handlers;
    rpc->ctx = ctx;
}

/* ---- Connections past the limit ---- */

static void refuse_surplus(void *ctx, const tb_incoming_t *call) {
    const tb_server_t *server = ctx;
    tb_err_t cause;
    tb_err_set(&cause,
               "the controller is at its limit of %" PRIu32
               " connections; close some, or raise grpc.max_connections",
               server->max_connections);
    tb_rpc_refuse(call->rpc, GRPC_STATUS_RESOURCE_EXHAUSTED, cause.text);
}

static tb_connection_t **find_surplus(tb_server_t *server, const tb_connection_t *connection) {
    for (size_t i = 0; i < SURPLUS_MAX; i++)
        if (server->surplus[i] == connection)
            return &server->surplus[i];
    return NULL;
}

static void forget_surplus(void *server, tb_connection_t *connection, const char *cause) {
    (void)cause;
    *find_surplus(server, connection) = NULL;
}

static void close_surplus(void *ctx) {
    tb_server_t *server = ctx;
    for (size_t i = 0; i < SURPLUS_MAX; i++)
        if (server->surplus[i])
            tb_connection_close(server->surplus[i], "there are too many");
}

static void serve_surplus(const listener_t *listener, int fd) {
    tb_server_t *server = listener->server;
    static const tb_connection_handlers_t handlers = {refuse_surplus, forget_surplus};
    tb_connection_t **place = find_surplus(server, NULL);
    if (!place) {
        close(fd);
        return;
    }
    if (!tb_timer_is_set(server->surplus_timer))
        tb_log(TB_WARN, "refusing connections past %" PRIu32 "; raise grpc.max_connections",
               server->max_connections);
    tb_timer_set(server->surplus_timer, SURPLUS_LIFE);
    *place = tb_connection_open(fd, listener->is_tcp, listener->tls, &handlers, server);
}

/* ---- Connections ---- */

static void on_closed(void *ctx, tb_connection_t *connection, const char *cause) {
    (void)connection;
    const listener_t *listener = ctx;
    listener->server->connection_count--;
    tb_log(TB_DEBUG, "a gRPC connection has ended: %s", cause ? cause : "it was closed");
}

static void on_accepted(void *ctx, int fd) {
    static const tb_connection_handlers_t handlers = {route_network_call, on_closed};
    listener_t *listener = ctx;
    tb_server_t *server = listener->server;
    const size_t limit = server->max_connections + (server->has_clients ? TB_STRANGERS_ROOM : 0);
    if (server->connection_count >= limit && !tb_fairness_close_stranger(&server->fairness)) {
        serve_surplus(listener, fd);
        return;
    }
    char address[TB_CLIENT_NAME_SIZE];
    if (server->has_clients)
        tb_socket_peer_host(fd, address, sizeof address);
    server->connection_count++;
    tb_connection_t *connection =
        tb_connection_open(fd, listener->is_tcp, listener->tls, &handlers, listener);
    if (listener == &server->jobs)
        tb_connection_set_for_jobs(connection, server->jobs_keepalive);
    if (server->has_clients)
        tb_fairness_add_stranger(&server->fairness, connection, address);
}

/* ---- Child Jobs ---- */

static void route_child_call(void *job, const tb_incoming_t *call) {
    route(((child_job_t *)job)->server, call);
}

static void forget_child(void *ctx) {
    child_job_t *job = ctx;
    job->server->connection_count--;
    tb_ipc_calls_close(job->calls);
    tb_list_remove(&job->link);
    free(job);
}

void tb_server_adopt(tb_server_t *server, int fd) {
    static const tb_ipc_calls_handlers_t handlers = {route_child_call, forget_child};
    child_job_t *job = tb_alloc(sizeof *job);
    *job = (child_job_t){.server = server, .calls = tb_ipc_calls_serve(fd, &handlers, job)};
    tb_list_append(&server->child_jobs, &job->link);
    server->connection_count++;
}

/* ---- Life ---- */

void tb_server_set_access(tb_server_t *server, tb_access_t *access) {
    server->access = access;
}

void tb_server_reload(tb_server_t *server, const tb_conf_t *conf) {
    server->needs_client_certificate = conf->grpc.tls_client_ca[0];
    server->has_clients = conf->has_clients;
    server->max_connections = conf->grpc.max_connections;
    const tb_ms_t keepalive = 2 * conf->turns.claim_timeout;
    server->jobs_keepalive = keepalive > TB_SECOND ? keepalive : TB_SECOND;
    server->max_calls = 2 * (size_t)conf->turns.max_open + OTHER_CALLS_MAX;
}

bool tb_server_set_key_pair(tb_server_t *server, tb_listener_t which, tb_str_t key_pairs,
                            tb_err_t *err) {
    listener_t *listener = which == TB_LISTENER_JOBS ? &server->jobs : &server->main;
    SSL_CTX *tls = tb_tls_for_server(which, key_pairs, err);
    if (!tls)
        return false;
    SSL_CTX_free(listener->tls);
    listener->tls = tls;
    return true;
}

static bool open_listener(listener_t *listener, const char *listen, const char *setting,
                          tb_err_t *err) {
    tb_address_t address;
    if (tb_address_parse(listen, &address, err)) {
        listener->is_tcp = !address.is_unix;
        listener->acceptor =
            tb_acceptor_open(&address, tb_acceptor_usual_mode(), on_accepted, listener, err);
    }
    return listener->acceptor ||
           tb_fail(err, "cannot listen on %s: %s; change %s, or free that address", listen,
                   err->text, setting);
}

static bool start_listening(tb_server_t *server, const tb_conf_t *conf, tb_err_t *err) {
    const char *jobs = conf->kubernetes.jobs_address;
    server->main.server = server->jobs.server = server;
    if (!open_listener(&server->main, conf->grpc.listen, "grpc.listen", err))
        return false;
    if (jobs[0] && !open_listener(&server->jobs, jobs, "kubernetes.jobs_port", err)) {
        tb_acceptor_close(server->main.acceptor);
        return false;
    }
    tb_grpc_start();
    tb_grpc_sockets_init();
    return true;
}

static void destroy(tb_server_t *server) {
    tb_timer_free(server->surplus_timer);
    tb_timer_free(server->limiter_timer);
    tb_log_limiter_free(server->limiter);
    SSL_CTX_free(server->main.tls);
    SSL_CTX_free(server->jobs.tls);
    free(server->services);
    free(server);
}

tb_server_t *tb_server_open(const tb_conf_t *conf, tb_err_t *err) {
    tb_server_t *server = tb_alloc(sizeof *server);
    server->surplus_timer = tb_timer_new(close_surplus, server);
    server->limiter = tb_log_limiter_new();
    server->limiter_timer = tb_timer_new(tick_limiter, server);
    tb_list_init(&server->child_jobs);
    tb_server_reload(server, conf);
    /* A sidecar has no listener, since the agent shares the pod's loopback. */
    if (conf->mode == TB_MODE_SIDECAR || start_listening(server, conf, err))
        return server;
    destroy(server);
    return NULL;
}

void tb_server_add(tb_server_t *server, const tb_method_t *methods, void *ctx) {
    server->services = tb_grow(server->services, server->service_count, &server->service_capacity,
                               sizeof *server->services);
    server->services[server->service_count++] = (service_t){methods, ctx};
}

void tb_server_stop_accepting(tb_server_t *server) {
    tb_acceptor_take_waiting(server->main.acceptor);
    tb_acceptor_close(server->main.acceptor);
    server->main.acceptor = NULL;
}

void tb_server_close(tb_server_t *server, tb_ms_t deadline) {
    server->closing = true;
    tb_acceptor_close(server->main.acceptor);
    tb_acceptor_close(server->jobs.acceptor);
    tb_ms_t limit = deadline - tb_clock_now();
    if (limit < LAST_REPLIES_LEAST)
        limit = LAST_REPLIES_LEAST;
    tb_connections_close_all(limit < TB_CLIENT_WAIT ? limit : TB_CLIENT_WAIT);
    TB_LIST_EACH (link, &server->child_jobs)
        forget_child(TB_OWNER(link, child_job_t, link));
    destroy(server);
}
