#include "core/signing.h"

#include "core/log.h"
#include "core/text_file.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <stdlib.h>
#include <string.h>

#define SIGNATURE_SIZE 64
#define KEY_SIZE 32

/* The DER form of an Ed25519 public key is this, and then the key (RFC 8410). */
static const unsigned char public_prefix[] = {0x30, 0x2a, 0x30, 0x05, 0x06, 0x03,
                                              0x2b, 0x65, 0x70, 0x03, 0x21, 0x00};

struct tb_signing_key {
    EVP_PKEY *pair;
    unsigned char public_der[sizeof public_prefix + KEY_SIZE];
    tb_hash_t id;
};

/* PEM_read_bio_PrivateKey and i2d_PUBKEY would set up all of OpenSSL's decoders and encoders, which
 * takes milliseconds of each start. */
static EVP_PKEY *read_private(BIO *source, char *password) {
    PKCS8_PRIV_KEY_INFO *info = PEM_read_bio_PKCS8_PRIV_KEY_INFO(source, NULL, NULL, password);
    const ASN1_OBJECT *algorithm;
    const unsigned char *der;
    int len;
    ASN1_OCTET_STRING *secret = NULL;
    if (info && PKCS8_pkey_get0(&algorithm, &der, &len, NULL, info) == 1 &&
        OBJ_obj2nid(algorithm) == NID_ED25519)
        secret = d2i_ASN1_OCTET_STRING(NULL, &der, len);
    EVP_PKEY *pair = NULL;
    if (secret)
        pair = EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, ASN1_STRING_get0_data(secret),
                                            (size_t)ASN1_STRING_length(secret));
    ASN1_STRING_clear_free(secret);
    PKCS8_PRIV_KEY_INFO_free(info);
    return pair;
}

static EVP_PKEY *read_public(BIO *source, char *password) {
    return PEM_read_bio_PUBKEY(source, NULL, NULL, password);
}

static tb_signing_key_t *read_key(tb_str_t pem, EVP_PKEY *(*reader)(BIO *source, char *password)) {
    BIO *source = BIO_new_mem_buf(pem.len ? pem.ptr : "", (int)pem.len);
    char no_password[] = ""; /* Without one, OpenSSL would ask on the terminal. */
    tb_signing_key_t *key = tb_alloc(sizeof *key);
    key->pair = source ? reader(source, no_password) : NULL;
    BIO_free(source);
    const bool ok = key->pair && EVP_PKEY_is_a(key->pair, "ED25519") &&
                    EVP_PKEY_get_raw_public_key(key->pair, key->public_der + sizeof public_prefix,
                                                &(size_t){KEY_SIZE}) == 1;
    ERR_clear_error();
    if (!ok) {
        tb_signing_key_free(key);
        return NULL;
    }
    memcpy(key->public_der, public_prefix, sizeof public_prefix);
    key->id = tb_sha256(TB_BYTES_OF(key->public_der));
    return key;
}

tb_signing_key_t *tb_signing_key_private(tb_str_t pem, tb_err_t *err) {
    tb_signing_key_t *key = read_key(pem, read_private);
    if (!key)
        tb_err_set(err, "holds no Ed25519 private key in PEM form without a password; make one "
                        "with \"openssl genpkey -algorithm ed25519\"");
    return key;
}

tb_signing_key_t *tb_signing_key_public(tb_str_t pem, tb_err_t *err) {
    tb_signing_key_t *key = read_key(pem, read_public);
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
    const int len = text && PEM_write_bio(text, PEM_STRING_PUBLIC, "", key->public_der,
                                          sizeof key->public_der) > 0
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
