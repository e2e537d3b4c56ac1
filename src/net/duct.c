#include "net/duct.h"

#include "conf/tls_key_pair.h"
#include "core/log.h"
#include "net/trust.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define CLOSED_TEXT "the connection was closed"

static const unsigned char h2[] = {2, 'h', '2'};

static void require(bool holds) {
    if (!holds)
        tb_die("OpenSSL has no room to work; raise the process's memory limit");
}

static SSL_CTX *new_context(const SSL_METHOD *method) {
    SSL_CTX *context = SSL_CTX_new(method);
    require(context);
    SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
    /* HTTP/2 forbids renegotiation, and shows by itself whether a stream was cut. */
    SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_RELEASE_BUFFERS |
                                  SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    return context;
}

static int choose_h2(SSL *tls, const unsigned char **chosen, unsigned char *chosen_len,
                     const unsigned char *offered, unsigned offered_len, void *unused) {
    (void)tls, (void)unused;
    return SSL_select_next_proto((unsigned char **)chosen, chosen_len, h2, sizeof h2, offered,
                                 offered_len) == OPENSSL_NPN_NEGOTIATED
               ? SSL_TLSEXT_ERR_OK
               : SSL_TLSEXT_ERR_ALERT_FATAL;
}

SSL_CTX *tb_tls_for_server(tb_str_t key_pair, tb_err_t *err) {
    SSL_CTX *context = new_context(TLS_server_method());
    SSL_CTX_set_alpn_select_cb(context, choose_h2, NULL);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    if (tb_tls_key_pair_use(context, key_pair, err))
        return context;
    SSL_CTX_free(context);
    return NULL;
}

SSL_CTX *tb_tls_for_client(const char *ca_pem, tb_err_t *err) {
    SSL_CTX *context = new_context(TLS_client_method());
    require(SSL_CTX_set_alpn_protos(context, h2, sizeof h2) == 0);
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    if (!ca_pem) {
        SSL_CTX_set_default_verify_paths(context);
    } else if (!tb_trust_add(SSL_CTX_get_cert_store(context), tb_str(ca_pem), err)) {
        SSL_CTX_free(context);
        return NULL;
    }
    return context;
}

static void expect_host(SSL *tls, const char *host) {
    /* An address is checked against the certificate too, but may not be sent as a name. */
    if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(tls), host) != 1)
        require(SSL_set1_host(tls, host) == 1 && SSL_set_tlsext_host_name(tls, host) == 1);
    SSL_set_connect_state(tls);
}

tb_duct_t tb_duct_open(int fd, SSL_CTX *context, const char *host) {
    if (!context)
        return (tb_duct_t){.fd = fd};
    SSL *tls = SSL_new(context);
    require(tls && SSL_set_fd(tls, fd) == 1);
    if (host)
        expect_host(tls, host);
    else
        SSL_set_accept_state(tls);
    return (tb_duct_t){.fd = fd, .tls = tls};
}

void tb_duct_close(tb_duct_t *duct) {
    SSL_free(duct->tls);
    /* So that the peer sees it, though a copy of the descriptor is open. */
    shutdown(duct->fd, SHUT_WR);
    close(duct->fd);
}

static ssize_t plain_outcome(ssize_t count, tb_err_t *err) {
    if (count > 0)
        return count;
    if (count < 0 && (errno == EAGAIN || errno == EINTR))
        return 0;
    tb_err_set(err, "%s", count == 0 ? CLOSED_TEXT : strerror(errno));
    return -1;
}

static ssize_t tls_outcome(const SSL *tls, int count, tb_err_t *err) {
    const int error = SSL_get_error(tls, count);
    if (error == SSL_ERROR_NONE)
        return count;
    if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE)
        return 0;
    const long status = SSL_get_verify_result(tls);
    const char *reason = status != X509_V_OK ? X509_verify_cert_error_string(status)
                                             : ERR_reason_error_string(ERR_peek_last_error());
    tb_err_set(err, "TLS: %s", reason ? reason : CLOSED_TEXT);
    ERR_clear_error();
    return -1;
}

ssize_t tb_duct_read(tb_duct_t *duct, char *bytes, size_t size, tb_err_t *err) {
    if (!duct->tls)
        return plain_outcome(recv(duct->fd, bytes, size, 0), err);
    ERR_clear_error();
    return tls_outcome(duct->tls, SSL_read(duct->tls, bytes, (int)size), err);
}

ssize_t tb_duct_write(tb_duct_t *duct, tb_str_t bytes, tb_err_t *err) {
    if (!duct->tls) {
        const ssize_t count = send(duct->fd, bytes.ptr, bytes.len, MSG_NOSIGNAL);
        duct->is_full = count < (ssize_t)bytes.len;
        return plain_outcome(count, err);
    }
    size_t done = 0;
    ssize_t count;
    do {
        ERR_clear_error();
        const int written = SSL_write(duct->tls, bytes.ptr + done, (int)(bytes.len - done));
        count = tls_outcome(duct->tls, written, err);
    } while (count > 0 && (done += (size_t)count) < bytes.len);
    duct->is_full = SSL_want_write(duct->tls);
    return count < 0 ? -1 : (ssize_t)done;
}
