#include "core/signing.h"

#include "core/log.h"
#include "core/text_file.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <stdlib.h>

#define SIGNATURE_SIZE 64

struct tb_signing_key {
    EVP_PKEY *pair;
    tb_hash_t id;
};

typedef EVP_PKEY *pem_reader_t(BIO *, EVP_PKEY **, pem_password_cb *, void *);

static tb_signing_key_t *read_key(tb_str_t pem, pem_reader_t *reader) {
    BIO *source = BIO_new_mem_buf(pem.len ? pem.ptr : "", (int)pem.len);
    char no_password[] = ""; /* Without one, OpenSSL would ask on the terminal. */
    EVP_PKEY *pair = source ? reader(source, NULL, NULL, no_password) : NULL;
    BIO_free(source);
    unsigned char *der = NULL;
    const int len = pair && EVP_PKEY_is_a(pair, "ED25519") ? i2d_PUBKEY(pair, &der) : 0;
    ERR_clear_error();
    if (len <= 0) {
        EVP_PKEY_free(pair);
        return NULL;
    }
    tb_signing_key_t *key = tb_alloc(sizeof *key);
    *key = (tb_signing_key_t){pair, tb_sha256((tb_str_t){(const char *)der, (size_t)len})};
    OPENSSL_free(der);
    return key;
}

tb_signing_key_t *tb_signing_key_private(tb_str_t pem, tb_err_t *err) {
    tb_signing_key_t *key = read_key(pem, PEM_read_bio_PrivateKey);
    if (!key)
        tb_err_set(err, "holds no Ed25519 private key in PEM form without a password; make one "
                        "with \"openssl genpkey -algorithm ed25519\"");
    return key;
}

tb_signing_key_t *tb_signing_key_public(tb_str_t pem, tb_err_t *err) {
    tb_signing_key_t *key = read_key(pem, PEM_read_bio_PUBKEY);
    if (!key)
        tb_err_set(err, "holds no Ed25519 public key in PEM form; get it from the private key "
                        "with \"openssl pkey -pubout\"");
    return key;
}

tb_signing_key_t *tb_signing_key_load(const char *path, tb_buf_t *pem, tb_err_t *err) {
    if (!tb_text_file_read(path, TB_KEY_FILE_MAX, pem, err)) {
        tb_err_set(err, "history.signing_key_file: %s", err->text);
        return NULL;
    }
    tb_signing_key_t *key = tb_signing_key_private(tb_buf_str(pem), err);
    if (!key)
        tb_err_set(err, "history.signing_key_file: %s %s", path, err->text);
    return key;
}

void tb_signing_key_free(tb_signing_key_t *key) {
    if (key)
        EVP_PKEY_free(key->pair);
    free(key);
}

const char *tb_signing_key_id(const tb_signing_key_t *key) {
    return key->id.hex;
}

void tb_signing_key_public_pem(const tb_signing_key_t *key, char pem[TB_PUBLIC_KEY_PEM_SIZE]) {
    BIO *text = BIO_new(BIO_s_mem());
    const int len = text && PEM_write_bio_PUBKEY(text, key->pair) == 1
                        ? BIO_read(text, pem, TB_PUBLIC_KEY_PEM_SIZE - 1)
                        : 0;
    if (len <= 0)
        tb_die("OpenSSL cannot write an Ed25519 public key; check its configuration");
    pem[len] = '\0';
    BIO_free(text);
}

void tb_signing_sign(const tb_signing_key_t *key, tb_str_t message, tb_buf_t *out) {
    unsigned char signature[SIGNATURE_SIZE];
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    if (!context || EVP_DigestSignInit(context, NULL, NULL, NULL, key->pair) != 1 ||
        EVP_DigestSign(context, signature, &(size_t){sizeof signature},
                       (const unsigned char *)message.ptr, message.len) != 1)
        tb_die("OpenSSL cannot sign with Ed25519; check its configuration");
    EVP_MD_CTX_free(context);
    tb_base64_encode(out, TB_BYTES_OF(signature));
}

bool tb_signing_check(const tb_signing_key_t *key, tb_str_t message, tb_str_t base64) {
    tb_pool_t *pool = tb_pool_new();
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    tb_str_t signature;
    const bool is_valid =
        context && tb_base64_decode(pool, base64, &signature) &&
        EVP_DigestVerifyInit(context, NULL, NULL, NULL, key->pair) == 1 &&
        EVP_DigestVerify(context, (const unsigned char *)signature.ptr, signature.len,
                         (const unsigned char *)message.ptr, message.len) == 1;
    EVP_MD_CTX_free(context);
    ERR_clear_error();
    tb_pool_free(pool);
    return is_valid;
}
