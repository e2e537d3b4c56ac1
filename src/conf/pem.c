#include "conf/pem.h"

#include "core/text_file.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>

/* An empty password keeps OpenSSL from asking the terminal for one. */
#define NO_PASSWORD ""

bool tb_pem_use_chain(SSL_CTX *context, tb_str_t pem, tb_err_t *err) {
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

bool tb_pem_use_key(SSL_CTX *context, tb_str_t pem, tb_err_t *err) {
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

bool tb_pem_load(SSL_CTX *context, const char *label, const char *path, tb_pem_use_t *use,
                 tb_buf_t *pem, tb_err_t *err) {
    if (tb_text_file_read(path, TB_PEM_MAX, pem, err))
        return use(context, tb_buf_str(pem), err) ||
               tb_fail(err, "%s: %s %s", label, path, err->text);
    return tb_fail(err, "%s: %s%s", label, err->text,
                   errno == EILSEQ ? "" : "; name a PEM file that this user can read");
}

bool tb_pem_add_authorities(X509_STORE *store, tb_str_t pem, tb_err_t *err) {
    BIO *input = BIO_new_mem_buf(pem.len ? pem.ptr : "", (int)pem.len);
    size_t count = 0;
    for (X509 *cert; (cert = PEM_read_bio_X509_AUX(input, NULL, NULL, NO_PASSWORD));
         X509_free(cert))
        count += X509_STORE_add_cert(store, cert) == 1;
    const bool read_all = ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE;
    ERR_clear_error();
    BIO_free(input);
    /* As in curl's own store, an intermediate authority may be an anchor. */
    X509_STORE_set_flags(store, X509_V_FLAG_PARTIAL_CHAIN);
    return (read_all && (count > 0 || pem.len == 0)) ||
           tb_fail(err, "not a list of certificates in PEM form");
}

bool tb_pem_use_client_authorities(SSL_CTX *context, tb_str_t pem, tb_err_t *err) {
    /* A client may still connect with no certificate, as Jobs and health checks do. */
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    return (pem.len > 0 && tb_pem_add_authorities(SSL_CTX_get_cert_store(context), pem, err)) ||
           tb_fail(err, "is not a list of certificates; name a PEM file");
}
