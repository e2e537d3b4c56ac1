#include "cli/exec_trust.h"

#include "cli/exec_temp.h"
#include "conf/roots.h"

#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <stdlib.h>

/* Each names a file of authorities: for OpenSSL and Codex, Python's requests, curl, and Node. */
static const char *const bundle_variables[] = {"SSL_CERT_FILE", "CODEX_CA_CERTIFICATE",
                                               "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE",
                                               "NODE_EXTRA_CA_CERTS"};

static bool is_valid_for(X509 *cert, const char *host) {
    return X509_check_ip_asc(cert, host, 0) == 1 || X509_check_host(cert, host, 0, 0, NULL) == 1;
}

/* NULL if the certificate has no DNS name but wildcards. */
static const char *first_name(tb_pool_t *pool, const X509 *cert) {
    GENERAL_NAMES *names = X509_get_ext_d2i(cert, NID_subject_alt_name, NULL, NULL);
    const char *found = NULL;
    for (int i = 0; !found && i < sk_GENERAL_NAME_num(names); i++) {
        const GENERAL_NAME *name = sk_GENERAL_NAME_value(names, i);
        if (name->type != GEN_DNS)
            continue;
        const tb_str_t text = {(const char *)ASN1_STRING_get0_data(name->d.dNSName),
                               (size_t)ASN1_STRING_length(name->d.dNSName)};
        if (tb_str_is_word(text, ".-_"))
            found = tb_pool_copy(pool, text).ptr;
    }
    GENERAL_NAMES_free(names);
    return found;
}

bool tb_exec_certified_host(tb_pool_t *pool, const char *cert_file, const char **host,
                            tb_err_t *err) {
    BIO *in = BIO_new_file(cert_file, "r");
    X509 *cert = in ? PEM_read_bio_X509(in, NULL, NULL, NULL) : NULL;
    BIO_free(in);
    if (!cert)
        return tb_fail(err,
                       "http.tls_cert: cannot read a certificate from %s; let the agent's user "
                       "read it",
                       cert_file);
    const char *certified = *host;
    if (!is_valid_for(cert, *host))
        certified = strcmp(*host, "127.0.0.1") == 0 && is_valid_for(cert, "localhost")
                        ? "localhost"
                        : first_name(pool, cert);
    X509_free(cert);
    if (!certified)
        return tb_fail(err,
                       "http.tls_cert: %s is not valid for %s, so clients would refuse it; add "
                       "that to its subjectAltName",
                       cert_file, *host);
    *host = certified;
    return true;
}

/* Copies only certificates, since the file may hold a key too. A missing file adds nothing. */
static void copy_certificates(BIO *out, const char *path) {
    BIO *in = path ? BIO_new_file(path, "r") : NULL;
    for (X509 *cert; in && (cert = PEM_read_bio_X509(in, NULL, NULL, NULL)); X509_free(cert))
        PEM_write_bio_X509(out, cert);
    BIO_free(in);
}

bool tb_exec_trust(tb_pool_t *pool, const tb_exec_instance_t *instance, tb_err_t *err) {
    if (!instance->conf->http.tls_cert[0])
        return true;
    BIO *bundle = BIO_new(BIO_s_mem());
    if (!bundle)
        return tb_fail(err, "OpenSSL has no room to work; raise the process's memory limit");
    copy_certificates(bundle, instance->conf->http.tls_cert);
    /* Most of the variables replace the system's authorities, which other hosts still need. */
    if (!getenv("SSL_CERT_FILE"))
        copy_certificates(bundle, tb_roots_bundle());
    for (size_t i = 0; i < TB_COUNT(bundle_variables); i++)
        copy_certificates(bundle, getenv(bundle_variables[i]));
    char *pem;
    const long size = BIO_get_mem_data(bundle, &pem);
    const char *path = tb_exec_temp_write(pool, "ca.crt", (tb_str_t){pem, (size_t)size}, err);
    BIO_free(bundle);
    for (size_t i = 0; path && i < TB_COUNT(bundle_variables); i++)
        setenv(bundle_variables[i], path, 1);
    return path;
}
