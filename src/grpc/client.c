#include "grpc/client.h"

#include "core/buf.h"
#include "core/version.h"
#include "grpc/call.h"
#include "grpc/ipc_calls.h"
#include "grpc/socket.h"
#include "history/limits.h"
#include "net/dial.h"
#include "net/tls.h"

#include <grpc/grpc_posix.h>
#include <grpc/grpc_security.h>
#include <openssl/ssl.h>
#include <stdlib.h>

/* A call that waits on a controller whose machine has gone must end. */
#define KEEPALIVE (20 * TB_SECOND)
/* What the controller may send of a call without waiting for a reply. */
#define RECEIVE_WINDOW TB_MIB

/* One connection to the controller. The library cannot connect it again, so after any trouble new
 * calls get a new one. It is freed when it takes no new calls and has none left. */
typedef struct {
    tb_link_t link;
    tb_client_t *client; /* NULL once that has hung up. */
    tb_calls_t calls;
    /* It goes through these three in turn. */
    tb_dial_t *dial;
    tb_grpc_socket_t *socket;
    grpc_channel *handle;
    tb_err_t failure; /* Why it could not connect or has ended, if we know that. */
} channel_t;

struct tb_client {
    tb_ipc_calls_t *ipc; /* A child Job has only this. */
    tb_buf_t place;      /* Holds the text of `address`, and a NUL. */
    tb_address_t address;
    SSL_CTX *tls;
    channel_t *current; /* For new calls, or NULL. */
};

static tb_list_t channels = {{&channels.ends, &channels.ends}};

/* ---- Channels ---- */

static void disconnect(channel_t *channel) {
    tb_dial_cancel(channel->dial);
    tb_grpc_socket_close(channel->socket);
    channel->dial = NULL;
    channel->socket = NULL;
}

static void free_if_unused(tb_calls_t *calls) {
    channel_t *channel = TB_OWNER(calls, channel_t, calls);
    if ((channel->client && channel->client->current == channel) || tb_list_first(&calls->list))
        return;
    disconnect(channel);
    if (channel->handle)
        grpc_channel_destroy(channel->handle);
    tb_list_remove(&channel->link);
    free(channel);
}

static void take_no_new_calls(const channel_t *channel) {
    if (channel->client && channel->client->current == channel)
        channel->client->current = NULL;
}

static void review_status(tb_calls_t *calls, grpc_status_code *status, tb_str_t *detail) {
    const channel_t *channel = TB_OWNER(calls, channel_t, calls);
    if (*status == GRPC_STATUS_UNAVAILABLE) {
        take_no_new_calls(channel);
        if (channel->failure.text[0])
            *detail = tb_str(channel->failure.text);
    } else if (tb_str_starts(*detail, "Received http2 header with status")) {
        /* The library takes a proxy's 403 for PERMISSION_DENIED, and so on. Those would tell a Job
         * to exit, which only the controller may do. */
        *status = GRPC_STATUS_UNKNOWN;
    }
}

static void on_closed(void *ctx, const char *cause) {
    channel_t *channel = ctx;
    if (cause)
        tb_err_set(&channel->failure, "%s", cause);
    disconnect(channel);
    take_no_new_calls(channel);
    tb_calls_fail(&channel->calls);
    free_if_unused(&channel->calls);
}

static void add_text(tb_grpc_args_t *args, const char *key, const char *value) {
    args->items[args->count++] =
        (grpc_arg){.type = GRPC_ARG_STRING, .key = (char *)key, .value.string = (char *)value};
}

static void on_ready(void *ctx, int fd) {
    channel_t *channel = ctx;
    const tb_client_t *client = channel->client;
    const char *authority = client->address.is_unix ? "localhost" : client->place.data;
    tb_grpc_args_t args = tb_grpc_args(KEEPALIVE, TB_ASSIGNMENT_MAX);
    tb_grpc_args_add_number(&args, GRPC_ARG_HTTP2_STREAM_LOOKAHEAD_BYTES, RECEIVE_WINDOW);
    add_text(&args, GRPC_ARG_DEFAULT_AUTHORITY, authority);
    add_text(&args, GRPC_ARG_HTTP2_SCHEME, client->tls ? "https" : "http");
    add_text(&args, GRPC_ARG_PRIMARY_USER_AGENT_STRING, "tightbeam/" TB_VERSION);
    grpc_channel_credentials *plaintext = grpc_insecure_credentials_create();
    channel->handle = grpc_channel_create_from_fd(authority, fd, plaintext,
                                                  &(grpc_channel_args){args.count, args.items});
    grpc_channel_credentials_release(plaintext);
    tb_calls_start(&channel->calls, channel->handle);
}

static void on_dialled(void *ctx, int fd, const char *cause) {
    static const tb_tunnel_handlers_t handlers = {on_ready, on_closed};
    channel_t *channel = ctx;
    const tb_client_t *client = channel->client;
    channel->dial = NULL;
    if (fd < 0) {
        on_closed(channel, cause);
        return;
    }
    const tb_host_port_t name = client->address.is_unix ? (tb_host_port_t){.host = "localhost"}
                                                        : tb_address_split(&client->address);
    channel->socket = tb_grpc_socket_open(fd, client->tls, name.host, &handlers, channel);
}

static tb_calls_t *replace_channel(tb_calls_t *calls, grpc_channel **handle);

static channel_t *open_channel(tb_client_t *client) {
    tb_grpc_start();
    tb_grpc_sockets_init();
    channel_t *channel = tb_alloc(sizeof *channel);
    channel->client = client;
    channel->calls = (tb_calls_t){
        .review_status = review_status, .replace = replace_channel, .emptied = free_if_unused};
    tb_list_init(&channel->calls.list);
    tb_list_append(&channels, &channel->link);
    channel->dial = tb_dial_start(&client->address, on_dialled, channel);
    return channel;
}

static channel_t *channel_for_new_calls(tb_client_t *client) {
    if (!client->current)
        client->current = open_channel(client);
    return client->current;
}

static tb_calls_t *replace_channel(tb_calls_t *calls, grpc_channel **handle) {
    const channel_t *old = TB_OWNER(calls, channel_t, calls);
    take_no_new_calls(old);
    channel_t *channel = channel_for_new_calls(old->client);
    *handle = channel->handle;
    return &channel->calls;
}

/* ---- The client ---- */

tb_client_t *tb_client_open(const char *address, bool tls, const char *ca_pem, tb_err_t *err) {
    tb_address_t parsed;
    if (!tb_address_parse(address, &parsed, err))
        return NULL;
    SSL_CTX *context = NULL;
    if ((tls || ca_pem || parsed.tls) &&
        ((ca_pem && !ca_pem[0]) || !(context = tb_tls_for_client(ca_pem, err)))) {
        tb_err_set(err, "the controller's CA holds no certificate; give it in PEM form");
        return NULL;
    }
    tb_client_t *client = tb_alloc(sizeof *client);
    tb_buf_printf(&client->place, "%.*s", TB_FMT(parsed.place));
    client->address = parsed;
    client->address.place = tb_buf_str(&client->place);
    client->tls = context;
    return client;
}

SSL_CTX *tb_client_tls(const tb_client_t *client) {
    return client->tls;
}

tb_client_t *tb_client_adopt(int fd) {
    tb_client_t *client = tb_alloc(sizeof *client);
    client->ipc = tb_ipc_calls_connect(fd);
    return client;
}

bool tb_client_has_lost_socket(const tb_client_t *client) {
    return client->ipc && tb_ipc_calls_has_ended(client->ipc);
}

void tb_client_hang_up(tb_client_t *client) {
    client->current = NULL;
    TB_LIST_EACH (link, &channels) {
        channel_t *channel = TB_OWNER(link, channel_t, link);
        if (channel->client != client)
            continue;
        channel->client = NULL;
        tb_calls_cancel(&channel->calls);
        on_closed(channel, NULL);
    }
}

void tb_client_close(tb_client_t *client) {
    if (!client)
        return;
    tb_client_hang_up(client);
    if (client->ipc)
        tb_ipc_calls_close(client->ipc);
    SSL_CTX_free(client->tls);
    tb_buf_free(&client->place);
    free(client);
}

static tb_rpc_t *start_grpc_call(tb_client_t *client, const tb_call_options_t *options) {
    channel_t *channel = channel_for_new_calls(client);
    return tb_calls_add_outgoing(&channel->calls, channel->handle, options);
}

tb_rpc_t *tb_client_call(tb_client_t *client, const tb_call_options_t *options,
                         const tb_rpc_handlers_t *handlers, void *ctx) {
    tb_rpc_t *rpc =
        client->ipc ? tb_ipc_calls_start(client->ipc, options) : start_grpc_call(client, options);
    rpc->handlers = handlers;
    rpc->ctx = ctx;
    tb_rpc_limit(rpc, TB_ASSIGNMENT_MAX);
    return rpc;
}

/* The library's C API tells this only in the status's text. 7 is HTTP/2's REFUSED_STREAM. */
bool tb_client_was_refused_unseen(grpc_status_code status, tb_str_t detail) {
    return status == GRPC_STATUS_UNAVAILABLE &&
           (tb_str_is(detail, "GOAWAY received") ||
            tb_str_is(detail, "Received RST_STREAM with error code 7"));
}
