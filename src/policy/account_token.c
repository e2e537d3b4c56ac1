#include "policy/account_token.h"

#include "json/json.h"

#include <openssl/core_names.h>
#include <openssl/ec.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/param_build.h>

/* Those that Kubernetes signs with. */
typedef struct {
    const char *name, *digest;
    const char *curve; /* NULL for RSA. */
} algorithm_t;

static const algorithm_t algorithms[] = {
    {"RS256", "SHA256", NULL},
    {"ES256", "SHA256", "P-256"},
    {"ES384", "SHA384", "P-384"},
    {"ES512", "SHA512", "P-521"},
};

typedef struct {
    const tb_json_t *header;
    tb_str_t payload, signature;
    tb_str_t signed_text;
} jwt_t;

void tb_account_token_prepare(void) {
    OPENSSL_init_crypto(OPENSSL_INIT_LOAD_CONFIG, NULL);
}

/* ---- The signature ---- */

/* Takes ownership of `builder`. Returns NULL if it holds no valid key. */
static EVP_PKEY *build_key(const char *type, OSSL_PARAM_BLD *builder) {
    OSSL_PARAM *params = OSSL_PARAM_BLD_to_param(builder);
    EVP_PKEY_CTX *context = EVP_PKEY_CTX_new_from_name(NULL, type, NULL);
    EVP_PKEY *key = NULL;
    if (params && context && EVP_PKEY_fromdata_init(context) == 1)
        EVP_PKEY_fromdata(context, &key, EVP_PKEY_PUBLIC_KEY, params);
    EVP_PKEY_CTX_free(context);
    OSSL_PARAM_free(params);
    OSSL_PARAM_BLD_free(builder);
    return key;
}

static EVP_PKEY *rsa_key(const tb_issuer_key_t *key) {
    BIGNUM *modulus = BN_bin2bn(key->rsa.modulus.bytes, (int)key->rsa.modulus.len, NULL);
    BIGNUM *exponent = BN_bin2bn(key->rsa.exponent.bytes, (int)key->rsa.exponent.len, NULL);
    OSSL_PARAM_BLD *builder = OSSL_PARAM_BLD_new();
    OSSL_PARAM_BLD_push_BN(builder, OSSL_PKEY_PARAM_RSA_N, modulus);
    OSSL_PARAM_BLD_push_BN(builder, OSSL_PKEY_PARAM_RSA_E, exponent);
    EVP_PKEY *built = build_key("RSA", builder);
    BN_free(modulus);
    BN_free(exponent);
    return built;
}

static EVP_PKEY *curve_key(const tb_issuer_key_t *key, const char *curve) {
    const tb_key_number_t *x = &key->point.x, *y = &key->point.y;
    unsigned char point[1 + 2 * sizeof x->bytes] = {POINT_CONVERSION_UNCOMPRESSED};
    memcpy(point + 1, x->bytes, x->len);
    memcpy(point + 1 + x->len, y->bytes, y->len);
    OSSL_PARAM_BLD *builder = OSSL_PARAM_BLD_new();
    OSSL_PARAM_BLD_push_utf8_string(builder, OSSL_PKEY_PARAM_GROUP_NAME, curve, 0);
    OSSL_PARAM_BLD_push_octet_string(builder, OSSL_PKEY_PARAM_PUB_KEY, point, 1 + x->len + y->len);
    return build_key("EC", builder);
}

/* A token has an ECDSA signature as two numbers side by side, and OpenSSL takes it in DER. Returns
 * "" if the numbers do not have that size. */
static tb_str_t to_der(tb_pool_t *pool, tb_str_t signature, size_t number_size) {
    if (signature.len != 2 * number_size)
        return TB_STR("");
    const unsigned char *bytes = (const unsigned char *)signature.ptr;
    ECDSA_SIG *pair = ECDSA_SIG_new();
    ECDSA_SIG_set0(pair, BN_bin2bn(bytes, (int)number_size, NULL),
                   BN_bin2bn(bytes + number_size, (int)number_size, NULL));
    unsigned char *der = NULL;
    const int len = i2d_ECDSA_SIG(pair, &der);
    const tb_str_t copy = tb_pool_copy(pool, (tb_str_t){(char *)der, len > 0 ? (size_t)len : 0});
    OPENSSL_free(der);
    ECDSA_SIG_free(pair);
    return copy;
}

/* The key decides the algorithm, and the token's header must only agree. */
static bool is_signed_by(tb_pool_t *pool, const jwt_t *jwt, const tb_issuer_key_t *key) {
    const algorithm_t *algorithm = NULL;
    for (size_t i = 0; i < TB_COUNT(algorithms); i++)
        if (strcmp(algorithms[i].name, key->algorithm) == 0)
            algorithm = &algorithms[i];
    if (!algorithm || !tb_str_is(tb_json_get_string(jwt->header, "alg"), algorithm->name))
        return false;
    const tb_str_t signature =
        algorithm->curve ? to_der(pool, jwt->signature, key->point.x.len) : jwt->signature;
    EVP_PKEY *public = algorithm->curve ? curve_key(key, algorithm->curve) : rsa_key(key);
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    const bool ok =
        public && context &&
        EVP_DigestVerifyInit_ex(context, NULL, algorithm->digest, NULL, NULL, public, NULL) == 1 &&
        EVP_DigestVerify(context, (const unsigned char *)signature.ptr, signature.len,
                         (const unsigned char *)jwt->signed_text.ptr, jwt->signed_text.len) == 1;
    EVP_MD_CTX_free(context);
    EVP_PKEY_free(public);
    /* A TLS connection would take an error that is left here for its own. */
    ERR_clear_error();
    return ok;
}

/* ---- The claims ---- */

static bool is_for_us(const tb_json_t *audience) {
    TB_JSON_EACH_ITEM (item, audience)
        if (tb_str_is(tb_json_string(item), TB_TOKEN_AUDIENCE))
            return true;
    return tb_str_is(tb_json_string(audience), TB_TOKEN_AUDIENCE);
}

static tb_ms_t time_of(const tb_json_t *payload, const char *key) {
    return (tb_ms_t)tb_json_get_count(payload, key) * TB_SECOND;
}

static tb_account_token_status_t read_claims(tb_pool_t *pool, const tb_issuer_t *issuer,
                                             tb_str_t text, tb_account_claims_t *claims) {
    const tb_json_t *payload = tb_json_read(pool, text, &(tb_err_t){0});
    if (!tb_str_is(tb_json_get_string(payload, "iss"), issuer->name))
        return TB_ACCOUNT_TOKEN_OTHER_ISSUER;
    if (!is_for_us(tb_json_get(payload, "aud")))
        return TB_ACCOUNT_TOKEN_OTHER_AUDIENCE;
    const tb_json_t *own = tb_json_get(payload, "kubernetes.io");
    const tb_str_t namespace = tb_json_get_string(own, "namespace");
    const tb_str_t name = tb_json_get_string(tb_json_get(own, "serviceaccount"), "name");
    const tb_str_t subject =
        tb_pool_printf(pool, "system:serviceaccount:%.*s:%.*s", TB_FMT(namespace), TB_FMT(name));
    *claims = (tb_account_claims_t){.account = tb_account_key(namespace, name),
                                    .not_before = time_of(payload, "nbf"),
                                    .not_after = time_of(payload, "exp")};
    return claims->not_after && tb_str_eq(tb_json_get_string(payload, "sub"), subject)
               ? TB_ACCOUNT_TOKEN_VALID
               : TB_ACCOUNT_TOKEN_BAD_CLAIMS;
}

/* ---- The token ---- */

static bool parse(tb_pool_t *pool, tb_str_t token, jwt_t *jwt) {
    tb_str_t header, payload, signature = token, header_json;
    if (token.len >= TB_TOKEN_SIZE || !tb_str_take_until(&signature, '.', &header) ||
        !tb_str_take_until(&signature, '.', &payload) ||
        !tb_base64url_decode(pool, header, &header_json) ||
        !tb_base64url_decode(pool, payload, &jwt->payload) ||
        !tb_base64url_decode(pool, signature, &jwt->signature))
        return false;
    jwt->signed_text = (tb_str_t){token.ptr, header.len + 1 + payload.len};
    jwt->header = tb_json_read(pool, header_json, &(tb_err_t){0});
    /* `crit` lists extensions that a reader must understand, and we know none. */
    return !tb_json_get(jwt->header, "crit");
}

static tb_account_token_status_t verify(tb_pool_t *pool, const tb_issuer_t *issuer, tb_str_t token,
                                        char key_id[TB_KEY_ID_SIZE], tb_account_claims_t *claims) {
    jwt_t jwt;
    if (!parse(pool, token, &jwt) ||
        !tb_str_copy(key_id, TB_KEY_ID_SIZE, tb_json_get_string(jwt.header, "kid")) || !key_id[0])
        return TB_ACCOUNT_TOKEN_MALFORMED;
    for (const tb_issuer_key_t *key = issuer->keys; key < issuer->keys + issuer->key_count; key++)
        if (strcmp(key->id, key_id) == 0)
            return is_signed_by(pool, &jwt, key) ? read_claims(pool, issuer, jwt.payload, claims)
                                                 : TB_ACCOUNT_TOKEN_BAD_SIGNATURE;
    return TB_ACCOUNT_TOKEN_UNKNOWN_KEY;
}

tb_account_token_status_t tb_account_token_verify(const tb_issuer_t *issuer, tb_str_t token,
                                                  char key_id[TB_KEY_ID_SIZE],
                                                  tb_account_claims_t *claims) {
    tb_pool_t *pool = tb_pool_new();
    const tb_account_token_status_t status = verify(pool, issuer, token, key_id, claims);
    tb_pool_free(pool);
    return status;
}
