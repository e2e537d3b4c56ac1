/* The system's roots: the certificate authorities that every TLS client of ours trusts.
 *
 * They are one bundle and some directories. SSL_CERT_FILE names the bundle, and SSL_CERT_DIR the
 * directories, with colons between them. Without these, the places of the common distributions are
 * used, since a static binary may run on any of them. */
#pragma once

#include <openssl/types.h>

typedef void tb_roots_visit_t(void *ctx, const char *path);

const char *tb_roots_bundle(void); /* NULL if there is none. */
void tb_roots_each_dir(tb_roots_visit_t *visit, void *ctx);
/* Visits every file that tb_roots_add, or a later check of a certificate, may open. */
void tb_roots_each_file(tb_roots_visit_t *visit, void *ctx);
void tb_roots_add(X509_STORE *store);
