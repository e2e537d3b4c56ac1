#include "grpc/listener.h"

#include "core/file.h"
#include "core/socket.h"
#include "grpc/rpc_setup.h"

#include <grpc/grpc_security.h>
#include <stdatomic.h>

/* A certificate that gRPC has not taken yet. It asks from its own threads, at each handshake. */
static grpc_ssl_server_certificate_config *_Atomic next_certificate;

static grpc_ssl_certificate_config_reload_status
take_certificate(void *unused, grpc_ssl_server_certificate_config **certificate) {
    (void)unused;
    *certificate = atomic_exchange(&next_certificate, NULL);
    return *certificate ? GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_NEW
                        : GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_UNCHANGED;
}

bool tb_listener_read_certificate(const tb_conf_t *conf, tb_err_t *err) {
    if (!conf->grpc.tls_cert[0])
        return true;
    tb_buf_t chain = {0}, key = {0};
    const bool ok = tb_file_read(conf->grpc.tls_cert, TB_PEM_MAX, &chain, err) &&
                    tb_file_read(conf->grpc.tls_key, TB_PEM_MAX, &key, err);
    if (ok) {
        tb_buf_add(&chain, TB_STR("\0"));
        tb_buf_add(&key, TB_STR("\0"));
        const grpc_ssl_pem_key_cert_pair pair = {.private_key = key.data, .cert_chain = chain.data};
        /* gRPC aborts without roots for clients' certificates, though it asks for none. */
        grpc_ssl_server_certificate_config_destroy(atomic_exchange(
            &next_certificate, grpc_ssl_server_certificate_config_create(chain.data, &pair, 1)));
    }
    tb_buf_free(&chain);
    tb_buf_free(&key);
    return ok;
}

static grpc_server_credentials *new_credentials(const tb_conf_t *conf) {
    if (!conf->grpc.tls_cert[0])
        return grpc_insecure_server_credentials_create();
    return grpc_ssl_server_credentials_create_with_options(
        grpc_ssl_server_credentials_create_options_using_config_fetcher(
            GRPC_SSL_DONT_REQUEST_CLIENT_CERTIFICATE, take_certificate, NULL));
}

bool tb_listener_bind(grpc_server *server, const tb_conf_t *conf, tb_err_t *err) {
    if (conf->sidecar.socket[0])
        return true; /* The agent shares the pod's loopback. */
    tb_address_t address;
    if (!tb_address_parse(conf->grpc.listen, &address, err) ||
        !tb_listener_read_certificate(conf, err))
        return false;
    /* gRPC would not say why it cannot bind, and would take another server's socket file. */
    if (!tb_socket_check_free(&address, err))
        return tb_fail(err, "cannot listen on %s: %s; change grpc.listen, or free that address",
                       conf->grpc.listen, err->text);
    tb_buf_t target = {0};
    tb_put_target(&target, &address);
    grpc_server_credentials *credentials = new_credentials(conf);
    const int port = grpc_server_add_http2_port(server, target.data, credentials);
    grpc_server_credentials_release(credentials);
    tb_buf_free(&target);
    if (port == 0)
        return tb_fail(err, "cannot listen on %s; set log_level to \"debug\" to see gRPC's reason",
                       conf->grpc.listen);
    return true;
}
