#include "conf/jobs_key_pair.h"

#include "core/crypto.h"
#include "core/guard.h"
#include "core/log.h"

#include <openssl/pem.h>
#include <openssl/x509v3.h>

/* So that no node's clock matters. RFC 5280 gives the second date the meaning "never". */
#define VALID_FROM "20000101000000Z"
#define VALID_UNTIL "99991231235959Z"

static bool add_extension(X509 *cert, int id, const char *value) {
    X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, NULL, id, value);
    const bool ok = extension && X509_add_ext(cert, extension, -1);
    X509_EXTENSION_free(extension);
    return ok;
}

static bool fill_and_sign(X509 *cert, EVP_PKEY *key, const char *ip) {
    char address[64];
    snprintf(address, sizeof address, "IP:%s", ip);
    X509_NAME *name = X509_get_subject_name(cert);
    return X509_set_version(cert, X509_VERSION_3) &&
           ASN1_INTEGER_set_uint64(X509_get_serialNumber(cert), tb_random_number() | 1) &&
           X509_NAME_add_entry_by_txt(name, "CN", MBSTRING_ASC,
                                      (const unsigned char *)"Tightbeam controller", -1, -1, 0) &&
           X509_set_issuer_name(cert, name) &&
           ASN1_TIME_set_string_X509(X509_getm_notBefore(cert), VALID_FROM) &&
           ASN1_TIME_set_string_X509(X509_getm_notAfter(cert), VALID_UNTIL) &&
           X509_set_pubkey(cert, key) &&
           add_extension(cert, NID_basic_constraints, "critical,CA:TRUE,pathlen:0") &&
           add_extension(cert, NID_key_usage, "critical,digitalSignature,keyCertSign") &&
           add_extension(cert, NID_subject_alt_name, address) && X509_sign(cert, key, EVP_sha256());
}

const tb_jobs_key_pair_t *tb_jobs_key_pair(const char *ip) {
    static tb_jobs_key_pair_t pair;
    if (pair.cert[0])
        return &pair;
    tb_guard_memory();
    EVP_PKEY *key = EVP_EC_gen("P-256");
    X509 *cert = X509_new();
    BIO *pem = BIO_new(BIO_s_secmem());
    if (!key || !cert || !pem || !fill_and_sign(cert, key, ip) || !PEM_write_bio_X509(pem, cert) ||
        BIO_read(pem, pair.cert, sizeof pair.cert - 1) <= 0 ||
        !PEM_write_bio_PrivateKey(pem, key, NULL, NULL, 0, NULL, NULL) ||
        BIO_read(pem, pair.key, sizeof pair.key - 1) <= 0)
        tb_die("OpenSSL cannot make a certificate for kubernetes.jobs_port; raise the process's "
               "memory limit");
    BIO_free(pem);
    X509_free(cert);
    EVP_PKEY_free(key);
    return &pair;
}
