#include "conf/tls_key_pair.h"

#include "core/guard.h"
#include "core/saved.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>

/* A packed pair is the length of the certificates' text, that text, and the key's. */

/* It keeps OpenSSL from asking the terminal for one. */
#define NO_PASSWORD ""

static bool use_chain(SSL_CTX *context, tb_str_t pem, tb_err_t *err) {
    ERR_clear_error();
    BIO *input = BIO_new_mem_buf(pem.ptr, (int)pem.len);
    X509 *cert = input ? PEM_read_bio_X509_AUX(input, NULL, NULL, NO_PASSWORD) : NULL;
    const bool is_pem = cert != NULL;
    bool ok = cert && SSL_CTX_use_certificate(context, cert) == 1;
    X509_free(cert);
    for (; ok && (cert = PEM_read_bio_X509(input, NULL, NULL, NO_PASSWORD)); X509_free(cert))
        ok = SSL_CTX_add1_chain_cert(context, cert) == 1;
    ok = ok && ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE;
    const char *reason = ERR_reason_error_string(ERR_peek_last_error());
    if (!is_pem)
        tb_err_set(err, "holds no certificate; name a PEM file");
    else if (!ok)
        tb_err_set(err, "holds a certificate that OpenSSL refuses (%s); replace it",
                   reason ? reason : "no reason given");
    BIO_free(input);
    ERR_clear_error();
    return ok;
}

static bool use_key(SSL_CTX *context, tb_str_t pem, tb_err_t *err) {
    BIO *input = BIO_new_mem_buf(pem.ptr, (int)pem.len);
    EVP_PKEY *key = input ? PEM_read_bio_PrivateKey(input, NULL, NULL, NO_PASSWORD) : NULL;
    const bool ok =
        key && SSL_CTX_use_PrivateKey(context, key) == 1 && SSL_CTX_check_private_key(context) == 1;
    if (!ok)
        tb_err_set(err, "holds %s; name the PEM file with the certificate's key and no password",
                   key ? "the key of another certificate" : "no key, or one with a password");
    EVP_PKEY_free(key);
    BIO_free(input);
    ERR_clear_error();
    return ok;
}

typedef bool use_t(SSL_CTX *context, tb_str_t pem, tb_err_t *err);

static bool read_pem(SSL_CTX *context, const char *setting, const char *path, use_t *use,
                     tb_buf_t *pem, tb_err_t *err) {
    if (tb_saved_read_text(path, TB_PEM_MAX, pem, err))
        return use(context, tb_buf_str(pem), err) ||
               tb_fail(err, "%s: %s %s", setting, path, err->text);
    return tb_fail(err, "%s: %s%s", setting, err->text,
                   errno == EILSEQ ? "" : "; name a PEM file that this user can read");
}

bool tb_tls_key_pair_read(const tb_conf_t *conf, tb_buf_t *pair, const char **setting,
                          tb_err_t *err) {
    tb_guard_memory();
    SSL_CTX *context = SSL_CTX_new(TLS_server_method());
    if (!context)
        tb_die("OpenSSL has no room to work; raise the process's memory limit");
    tb_buf_t chain = {0}, key = {0};
    tb_buf_reserve(&key, 2 * TB_PEM_MAX); /* So that it does not move, and leave a copy. */
    *setting = "grpc.tls_cert";
    bool ok = read_pem(context, *setting, conf->grpc.tls_cert, use_chain, &chain, err);
    if (ok) {
        *setting = "grpc.tls_key";
        ok = read_pem(context, *setting, conf->grpc.tls_key, use_key, &key, err);
    }
    if (ok) {
        tb_buf_add(pair, TB_BYTES_OF(chain.len));
        tb_buf_add(pair, tb_buf_str(&chain));
        tb_buf_add(pair, tb_buf_str(&key)); /* Last, so that no growth leaves a copy. */
    }
    tb_buf_wipe(&key);
    tb_buf_free(&chain);
    SSL_CTX_free(context);
    return ok;
}

bool tb_tls_key_pair_use(SSL_CTX *context, tb_str_t pair, tb_err_t *err) {
    size_t chain_len;
    memcpy(&chain_len, pair.ptr, sizeof chain_len);
    const tb_str_t texts = tb_str_skip(pair, sizeof chain_len);
    return (use_chain(context, (tb_str_t){texts.ptr, chain_len}, err) &&
            use_key(context, tb_str_skip(texts, chain_len), err)) ||
           tb_fail(err, "OpenSSL refuses the certificate that the master has read");
}
