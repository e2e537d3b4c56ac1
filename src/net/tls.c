#include "net/tls.h"

#include "conf/pem.h"
#include "conf/roots.h"
#include "core/log.h"

#include <openssl/ssl.h>

static const unsigned char h2[] = {2, 'h', '2'};
static const unsigned char http1[] = "\x08http/1.1\x08http/1.0";

static void require(bool holds) {
    if (!holds)
        tb_die("OpenSSL has no room to work; raise the process's memory limit");
}

static SSL_CTX *new_context(const SSL_METHOD *method) {
    SSL_CTX *context = SSL_CTX_new(method);
    require(context);
    SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
    /* HTTP/2 forbids renegotiation. HTTP shows by itself whether a stream was cut. */
    SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_RELEASE_BUFFERS |
                                  SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    return context;
}

static int choose_protocol(SSL *tls, const unsigned char **chosen, unsigned char *chosen_len,
                           const unsigned char *offered, unsigned offered_len, void *arg) {
    (void)tls;
    const tb_str_t *spoken = arg;
    return SSL_select_next_proto((unsigned char **)chosen, chosen_len,
                                 (const unsigned char *)spoken->ptr, (unsigned)spoken->len, offered,
                                 offered_len) == OPENSSL_NPN_NEGOTIATED
               ? SSL_TLSEXT_ERR_OK
               : SSL_TLSEXT_ERR_ALERT_FATAL;
}

SSL_CTX *tb_tls_for_server(tb_listener_t listener, tb_str_t key_pairs, tb_err_t *err) {
    static tb_str_t spoken[] = {
        [TB_LISTENER_GRPC] = {(const char *)h2, sizeof h2},
        [TB_LISTENER_HTTP] = {(const char *)http1, sizeof http1 - 1},
        [TB_LISTENER_JOBS] = {(const char *)h2, sizeof h2},
    };
    SSL_CTX *context = new_context(TLS_server_method());
    SSL_CTX_set_alpn_select_cb(context, choose_protocol, &spoken[listener]);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    /* Without this, OpenSSL fails a resumed session that has a client certificate. */
    SSL_CTX_set_session_id_context(context, h2, sizeof h2);
    if (tb_tls_key_pair_use(context, listener, key_pairs, err))
        return context;
    SSL_CTX_free(context);
    return NULL;
}

SSL_CTX *tb_tls_for_client(const char *ca_pem, tb_err_t *err) {
    SSL_CTX *context = new_context(TLS_client_method());
    require(SSL_CTX_set_alpn_protos(context, h2, sizeof h2) == 0);
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    if (!ca_pem) {
        tb_roots_add(SSL_CTX_get_cert_store(context));
    } else if (!tb_pem_add_authorities(SSL_CTX_get_cert_store(context), tb_str(ca_pem), err)) {
        SSL_CTX_free(context);
        return NULL;
    }
    return context;
}

SSL_CTX *tb_tls_for_own_api(const char *cert_file) {
    SSL_CTX *context = new_context(TLS_client_method());
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(context), X509_V_FLAG_PARTIAL_CHAIN);
    SSL_CTX_load_verify_file(context, cert_file); /* If this fails, so does the handshake. */
    return context;
}

static void expect_host(SSL *tls, const char *host) {
    /* An address is checked against the certificate too, but may not be sent as a name. */
    if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(tls), host) != 1)
        require(SSL_set1_host(tls, host) == 1 && SSL_set_tlsext_host_name(tls, host) == 1);
    SSL_set_connect_state(tls);
}

SSL *tb_tls_new(SSL_CTX *context, int fd, const char *host) {
    SSL *tls = SSL_new(context);
    require(tls && SSL_set_fd(tls, fd) == 1);
    if (host)
        expect_host(tls, host);
    else
        SSL_set_accept_state(tls);
    return tls;
}
