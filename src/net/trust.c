#include "net/trust.h"

#include "conf/pem.h"
#include "conf/roots.h"
#include "core/buf.h"
#include "core/log.h"

#include <openssl/ssl.h>
#include <openssl/x509.h>
#include <stdio.h>
#include <stdlib.h>

struct tb_trust {
    size_t holders;
    tb_buf_t extra_pem;
    X509_STORE *store;
    bool has_system_roots;
    char label[48];
};

tb_trust_t *tb_trust_new(tb_str_t extra_pem, tb_err_t *err) {
    static unsigned long made;
    tb_trust_t *trust = tb_alloc(sizeof *trust);
    *trust = (tb_trust_t){.holders = 1, .store = X509_STORE_new()};
    snprintf(trust->label, sizeof trust->label, "/dev/null/%lu", ++made);
    tb_buf_add(&trust->extra_pem, extra_pem);
    if (!trust->store)
        tb_die("OpenSSL has no room to work; raise the process's memory limit");
    if (!tb_pem_add_authorities(trust->store, extra_pem, err)) {
        tb_trust_free(trust);
        return NULL;
    }
    return trust;
}

bool tb_trust_is(const tb_trust_t *trust, tb_str_t extra_pem) {
    return tb_str_eq(tb_buf_str(&trust->extra_pem), extra_pem);
}

static CURLcode on_tls_context(CURL *easy, void *context, void *arg) {
    (void)easy;
    tb_trust_t *trust = arg;
    if (!trust->has_system_roots)
        tb_roots_add(trust->store);
    trust->has_system_roots = true;
    return SSL_CTX_set1_verify_cert_store(context, trust->store) ? CURLE_OK : CURLE_OUT_OF_MEMORY;
}

tb_trust_t *tb_trust_apply(tb_trust_t *trust, CURL *easy) {
    /* curl reuses a connection or TLS session only if it was made with the same CA path, so each
     * set of authorities has its own. The path names no real directory, so curl loads nothing from
     * it. */
    curl_easy_setopt(easy, CURLOPT_CAPATH, trust->label);
    curl_easy_setopt(easy, CURLOPT_CAINFO, NULL);
    curl_easy_setopt(easy, CURLOPT_PROXY_CAPATH, trust->label);
    curl_easy_setopt(easy, CURLOPT_PROXY_CAINFO, NULL);
    curl_easy_setopt(easy, CURLOPT_SSL_CTX_FUNCTION, on_tls_context);
    curl_easy_setopt(easy, CURLOPT_SSL_CTX_DATA, trust);
    trust->holders++;
    return trust;
}

void tb_trust_free(tb_trust_t *trust) {
    if (!trust || --trust->holders > 0)
        return;
    X509_STORE_free(trust->store);
    tb_buf_free(&trust->extra_pem);
    free(trust);
}
