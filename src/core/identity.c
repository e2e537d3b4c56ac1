#include "core/identity.h"

#include "core/file.h"
#include "core/process.h"
#include "core/shm.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>

/* A region is the length of the certificates' text, that text, and the key's. */

/* It keeps OpenSSL from asking the terminal for one. */
#define NO_PASSWORD ""

static bool use_chain(SSL_CTX *context, tb_str_t pem) {
    ERR_clear_error();
    BIO *input = BIO_new_mem_buf(pem.ptr, (int)pem.len);
    X509 *cert = input ? PEM_read_bio_X509_AUX(input, NULL, NULL, NO_PASSWORD) : NULL;
    bool ok = cert && SSL_CTX_use_certificate(context, cert) == 1;
    X509_free(cert);
    for (; ok && (cert = PEM_read_bio_X509(input, NULL, NULL, NO_PASSWORD)); X509_free(cert))
        ok = SSL_CTX_add1_chain_cert(context, cert) == 1;
    ok = ok && ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE;
    BIO_free(input);
    ERR_clear_error();
    return ok;
}

static bool use_key(SSL_CTX *context, tb_str_t pem) {
    BIO *input = BIO_new_mem_buf(pem.ptr, (int)pem.len);
    EVP_PKEY *key = input ? PEM_read_bio_PrivateKey(input, NULL, NULL, NO_PASSWORD) : NULL;
    const bool ok =
        key && SSL_CTX_use_PrivateKey(context, key) == 1 && SSL_CTX_check_private_key(context) == 1;
    EVP_PKEY_free(key);
    BIO_free(input);
    ERR_clear_error();
    return ok;
}

static bool read_pair(SSL_CTX *context, const tb_conf_t *conf, tb_buf_t *region,
                      const char **setting, tb_err_t *err) {
    size_t chain_len = 0;
    tb_buf_add(region, TB_BYTES_OF(chain_len));
    *setting = "grpc.tls_cert";
    if (!tb_file_read(conf->grpc.tls_cert, TB_PEM_MAX, region, err) ||
        !use_chain(context, tb_str_skip(tb_buf_str(region), sizeof chain_len)))
        return tb_fail(err, "%s: cannot read a certificate from %s; name a PEM file", *setting,
                       conf->grpc.tls_cert);
    chain_len = region->len - sizeof chain_len;
    memcpy(region->data, &chain_len, sizeof chain_len);
    *setting = "grpc.tls_key";
    tb_buf_reserve(region, 2 * TB_PEM_MAX); /* So that it does not move, and leave a copy. */
    if (!tb_file_read(conf->grpc.tls_key, TB_PEM_MAX, region, err) ||
        !use_key(context, tb_str_skip(tb_buf_str(region), sizeof chain_len + chain_len)))
        return tb_fail(err,
                       "%s: cannot read the certificate's key from %s; name the PEM file that "
                       "holds it, with no password",
                       *setting, conf->grpc.tls_key);
    return true;
}

int tb_identity_publish(const tb_conf_t *conf, const char **setting, tb_err_t *err) {
    tb_process_guard();
    SSL_CTX *context = SSL_CTX_new(TLS_server_method());
    if (!context)
        tb_die("OpenSSL has no room to work; raise the process's memory limit");
    tb_buf_t region = {0};
    const int fd = read_pair(context, conf, &region, setting, err)
                       ? tb_shm_publish("identity", tb_buf_str(&region), err)
                       : -1;
    explicit_bzero(region.data, region.len);
    tb_buf_free(&region);
    SSL_CTX_free(context);
    return fd;
}

bool tb_identity_use(SSL_CTX *context, int fd, tb_err_t *err) {
    tb_str_t region;
    if (!tb_shm_map(fd, &region, err))
        return false;
    size_t chain_len;
    memcpy(&chain_len, region.ptr, sizeof chain_len);
    const tb_str_t texts = tb_str_skip(region, sizeof chain_len);
    const bool ok = use_chain(context, (tb_str_t){texts.ptr, chain_len}) &&
                    use_key(context, tb_str_skip(texts, chain_len));
    tb_shm_unmap(region);
    return ok || tb_fail(err, "OpenSSL refuses the certificate that the master has read");
}
