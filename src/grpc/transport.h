/* What a transport must do to carry a call of rpc.h, and what it can use for that. */
#pragma once

#include "core/err.h"
#include "core/shares.h"
#include "grpc/rpc.h"

#include <grpc/grpc.h>

/* None of these may run a handler. Each does nothing on a call that has already ended. */
typedef struct {
    void (*send)(tb_rpc_t *rpc, const ProtobufCMessage *message);
    void (*confirm)(tb_rpc_t *rpc);
    void (*apply_pause)(tb_rpc_t *rpc); /* A server has changed `is_paused`. */
    /* After the messages so far, a server sends this status and a client half-closes. */
    void (*end_output)(tb_rpc_t *rpc, grpc_status_code status, tb_str_t detail);
    void (*cancel)(tb_rpc_t *rpc);
    bool (*is_busy)(const tb_rpc_t *rpc);
} tb_rpc_transport_t;

/* The first member of a transport's own struct for a call. */
struct tb_rpc {
    const tb_rpc_transport_t *transport;
    /* NULL until a server accepts the call, and again once the call is given up or closed. */
    const tb_rpc_handlers_t *handlers;
    void *ctx;
    size_t message_max;
    /* A server's call whose client must send a first message in time. */
    bool awaits_request;
    bool is_paused; /* The server wants no messages for now. */
    bool is_from_job;
    unsigned retry_after_seconds; /* For the trailers, or 0. */
    /* Where there are clients: whose share the call takes, and its place among all calls. */
    char holder[TB_CLIENT_NAME_SIZE];
    tb_holding_t holding;
};

/* What a client starts a call with. */
typedef struct {
    const char *method;       /* A static string, such as TB_METHOD("Turn"). */
    const char *header_name;  /* Optional; a static string. */
    const char *header_value; /* Visible ASCII and spaces; copied. */
} tb_call_options_t;

/* A call that has just reached the server. The strings are borrowed, and empty if absent. */
typedef struct {
    tb_rpc_t *rpc;
    tb_str_t path;
    tb_str_t authorization;
    tb_str_t turn_id;                   /* The tightbeam-turn-id header. */
    tb_str_t peer;                      /* Names the connection if it is over TCP. */
    const grpc_metadata_array *headers; /* All of them. NULL for a child Job's call. */
    bool has_client_certificate;
    struct tb_connection *connection; /* NULL for a child Job's call. */
    tb_str_t client; /* Set by the server, for an agent's method: the name of the caller. */
} tb_incoming_t;

/* Must either accept the call or give it up. */
typedef void tb_call_opened_t(void *ctx, const tb_incoming_t *call);

/* A transport calls these two at the start and the end of a call's life. */
void tb_rpc_init(tb_rpc_t *rpc, const tb_rpc_transport_t *transport);
void tb_rpc_deinit(tb_rpc_t *rpc);
size_t tb_rpc_count(void); /* Of the calls that exist in this process. */

/* False if a message of `len` bytes is past the call's limit; `err` then has the status's text. */
bool tb_rpc_takes(const tb_rpc_t *rpc, size_t len, tb_err_t *err);

/* Each runs the handler of that name, if the call has it. */
void tb_rpc_on_confirmed(tb_rpc_t *rpc);
void tb_rpc_on_message(tb_rpc_t *rpc, tb_str_t bytes);
void tb_rpc_on_input_ended(tb_rpc_t *rpc);
void tb_rpc_on_writable(tb_rpc_t *rpc);
void tb_rpc_on_closed(tb_rpc_t *rpc, grpc_status_code status, tb_str_t detail);
