#include "grpc/client.h"

#include "core/version.h"
#include "grpc/call.h"
#include "history/limits.h"
#include "net/dial.h"

#include <fcntl.h>
#include <openssl/ssl.h>
#include <stdlib.h>

/* A call that waits on a controller whose machine has gone must end. */
#define KEEPALIVE_INTERVAL (20 * TB_SECOND)

struct tb_client {
    tb_buf_t place; /* Empty if its socket was adopted. */
    tb_address_t address;
    SSL_CTX *tls;
    tb_connection_t *connection; /* For new calls, or NULL. */
    tb_dial_t *dial;             /* While that has no socket. */
};

static void on_closed(tb_connection_t *connection) {
    tb_client_t *client = connection->owner;
    if (connection == client->connection)
        client->connection = NULL;
}

static void add_connection(tb_client_t *client) {
    static const tb_connection_handlers_t handlers = {.closed = on_closed};
    client->connection = tb_connection_new(&handlers, client);
}

static void on_dialled(void *ctx, int fd, const char *cause) {
    tb_client_t *client = ctx;
    client->dial = NULL;
    if (fd < 0) {
        tb_connection_close(client->connection, cause);
        return;
    }
    const tb_host_port_t name = client->address.is_unix ? (tb_host_port_t){.host = "localhost"}
                                                        : tb_address_split(&client->address);
    tb_connection_attach(client->connection, tb_duct_open(fd, client->tls, name.host),
                         KEEPALIVE_INTERVAL);
}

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
    tb_buf_add(&client->place, parsed.place);
    client->address = parsed;
    client->address.place = tb_buf_str(&client->place);
    client->tls = context;
    return client;
}

tb_client_t *tb_client_adopt(int fd) {
    fcntl(fd, F_SETFL, O_NONBLOCK);
    tb_client_t *client = tb_alloc(sizeof *client);
    client->address.is_unix = true;
    add_connection(client);
    tb_connection_attach(client->connection, tb_duct_open(fd, NULL, NULL), 0);
    return client;
}

void tb_client_hang_up(tb_client_t *client) {
    tb_dial_cancel(client->dial);
    client->dial = NULL;
    tb_connections_close(client, false);
}

void tb_client_close(tb_client_t *client) {
    if (!client)
        return;
    tb_client_hang_up(client);
    SSL_CTX_free(client->tls);
    tb_buf_free(&client->place);
    free(client);
}

/* A connection that the server has told to go away lasts until its calls have ended. */
static tb_connection_t *connection_for_call(tb_client_t *client) {
    if (client->connection &&
        (client->dial || nghttp2_session_check_request_allowed(client->connection->session)))
        return client->connection;
    add_connection(client);
    if (client->place.len > 0)
        client->dial = tb_dial_start(&client->address, on_dialled, client);
    return client->connection;
}

tb_rpc_t *tb_client_call(tb_client_t *client, const tb_call_options_t *options,
                         const tb_rpc_handlers_t *handlers, void *ctx) {
    nghttp2_nv headers[8] = {
        tb_metadata_pair(":method", TB_STR("POST")),
        tb_metadata_pair(":scheme", tb_str(client->tls ? "https" : "http")),
        tb_metadata_pair(":path", tb_str(options->method)),
        tb_metadata_pair(":authority",
                         client->address.is_unix ? TB_STR("localhost") : client->address.place),
        tb_metadata_pair("te", TB_STR("trailers")),
        tb_metadata_pair("content-type", TB_STR(TB_GRPC_TYPE)),
        tb_metadata_pair("user-agent", TB_STR("tightbeam/" TB_VERSION)),
    };
    size_t count = TB_COUNT(headers) - 1;
    if (options->header_name) {
        headers[count] = tb_metadata_pair(options->header_name, tb_str(options->header_value));
        headers[count++].flags = NGHTTP2_NV_FLAG_NO_INDEX;
    }
    tb_connection_t *connection = connection_for_call(client);
    tb_rpc_t *rpc = tb_call_request(connection, headers, count);
    rpc->handlers = handlers;
    rpc->ctx = ctx;
    tb_rpc_limit(rpc, TB_ASSIGNMENT_MAX);
    if (!connection->readable && !client->dial)
        tb_connection_close(connection, "the connection was closed");
    return rpc;
}
