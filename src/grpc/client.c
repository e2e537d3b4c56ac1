#include "grpc/client.h"

#include "grpc/queue.h"
#include "grpc/rpc_setup.h"
#include "turn/limits.h"

#include <fcntl.h>
#include <grpc/grpc_posix.h>
#include <grpc/grpc_security.h>
#include <stdlib.h>

struct tb_client {
    grpc_channel *channel;
};

static grpc_arg settings[] = {
    TB_INT_ARG(GRPC_ARG_MAX_RECEIVE_MESSAGE_LENGTH, TB_ASSIGNMENT_MAX),
    /* Proxy variables are meant for the provider. */
    TB_INT_ARG(GRPC_ARG_ENABLE_HTTP_PROXY, 0),
    TB_INT_ARG(GRPC_ARG_ENABLE_RETRIES, 0),
    TB_INT_ARG(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100),
    TB_INT_ARG(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 2 * TB_SECOND),
    /* Despite its name, the limit on one attempt, 20 s by default. A Service may send an attempt to
     * a pod that has just gone, and then nothing answers. */
    TB_INT_ARG(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, 5 * TB_SECOND),
    TB_INT_ARG(GRPC_ARG_DNS_MIN_TIME_BETWEEN_RESOLUTIONS_MS, TB_SECOND),
    /* A call that waits on a controller whose machine has gone must end. */
    TB_INT_ARG(GRPC_ARG_KEEPALIVE_TIME_MS, 30 * TB_SECOND),
    TB_INT_ARG(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0),
};
static const grpc_channel_args channel_args = {TB_COUNT(settings), settings};

static tb_client_t *new_client(grpc_channel *channel, grpc_channel_credentials *credentials) {
    grpc_channel_credentials_release(credentials);
    tb_client_t *client = tb_alloc(sizeof *client);
    client->channel = channel;
    return client;
}

tb_client_t *tb_client_open(const char *address, bool tls, const char *ca_pem, tb_err_t *err) {
    tb_address_t parsed;
    if (!tb_address_parse(address, &parsed, err))
        return NULL;
    if (ca_pem && !tb_str_has(tb_str(ca_pem), "-----BEGIN CERTIFICATE-----")) {
        tb_err_set(err, "the controller's CA holds no certificate; give it in PEM form");
        return NULL;
    }
    tb_queue_start();
    grpc_channel_credentials *credentials =
        tls || ca_pem || parsed.tls ? grpc_ssl_credentials_create_ex(ca_pem, NULL, NULL, NULL)
                                    : grpc_insecure_credentials_create();
    tb_buf_t target = {0};
    if (!parsed.is_unix)
        tb_buf_puts(&target, "dns:///");
    tb_put_target(&target, &parsed);
    grpc_channel *channel = grpc_channel_create(target.data, credentials, &channel_args);
    tb_buf_free(&target);
    return new_client(channel, credentials);
}

tb_client_t *tb_client_adopt(int fd) {
    tb_queue_start();
    fcntl(fd, F_SETFL, O_NONBLOCK);
    grpc_channel_credentials *credentials = grpc_insecure_credentials_create();
    return new_client(grpc_channel_create_from_fd("controller", fd, credentials, &channel_args),
                      credentials);
}

void tb_client_close(tb_client_t *client) {
    if (!client)
        return;
    tb_rpc_cancel_all();
    grpc_channel_destroy(client->channel);
    tb_queue_stop();
    free(client);
}

tb_rpc_t *tb_client_call(tb_client_t *client, const tb_call_options_t *options,
                         const tb_rpc_handlers_t *handlers, void *ctx) {
    const gpr_timespec deadline =
        options->timeout ? gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC),
                                        gpr_time_from_millis(options->timeout, GPR_TIMESPAN))
                         : gpr_inf_future(GPR_CLOCK_MONOTONIC);
    grpc_call *call = grpc_channel_create_call(
        client->channel, NULL, GRPC_PROPAGATE_DEFAULTS, tb_queue(),
        grpc_slice_from_static_string(options->method), NULL, deadline, NULL);
    grpc_metadata header = {0};
    if (options->header_name) {
        header.key = grpc_slice_from_static_string(options->header_name);
        header.value = grpc_slice_from_copied_string(options->header_value);
    }
    tb_rpc_t *rpc =
        tb_rpc_new_client(call, options->header_name ? &header : NULL,
                          options->wait_for_ready ? GRPC_INITIAL_METADATA_WAIT_FOR_READY : 0);
    tb_rpc_read(rpc, handlers, ctx);
    return rpc;
}
