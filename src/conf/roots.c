#include "conf/roots.h"

#include "core/log.h"
#include "core/str.h"

#include <dirent.h>
#include <fnmatch.h>
#include <limits.h>
#include <openssl/err.h>
#include <openssl/x509.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define USUAL_DIR "/etc/ssl/certs"
#define HEX "[0-9a-f]"
/* The name under which OpenSSL looks for a certificate, as `openssl rehash` gives it. */
#define HASHED_NAME HEX HEX HEX HEX HEX HEX HEX HEX ".[0-9]*"

/* NULL if the variable is unset or empty. */
static const char *variable(const char *name) {
    const char *value = getenv(name);
    return value && value[0] ? value : NULL;
}

const char *tb_roots_bundle(void) {
    const char *const usual[] = {
        X509_get_default_cert_file(),
        "/etc/ssl/certs/ca-certificates.crt", /* Debian, Alpine, Arch */
        "/etc/pki/tls/certs/ca-bundle.crt",   /* RHEL, Fedora */
        "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
        "/etc/ssl/ca-bundle.pem", /* SUSE */
        "/etc/ssl/cert.pem",
    };
    const char *bundle = variable("SSL_CERT_FILE");
    for (size_t i = 0; !bundle && i < TB_COUNT(usual); i++)
        if (access(usual[i], R_OK) == 0)
            bundle = usual[i];
    return bundle;
}

static bool is_same_file(const char *a, const char *b) {
    struct stat first, second;
    return stat(a, &first) == 0 && stat(b, &second) == 0 && first.st_dev == second.st_dev &&
           first.st_ino == second.st_ino;
}

void tb_roots_each_dir(tb_roots_visit_t *visit, void *ctx) {
    const char *list = variable("SSL_CERT_DIR");
    if (!list) {
        visit(ctx, USUAL_DIR);
        if (!is_same_file(X509_get_default_cert_dir(), USUAL_DIR))
            visit(ctx, X509_get_default_cert_dir());
        return;
    }
    while (*(list += strspn(list, ":"))) {
        char dir[PATH_MAX];
        const size_t len = strcspn(list, ":");
        if (tb_str_copy(dir, sizeof dir, (tb_str_t){list, len}))
            visit(ctx, dir);
        list += len;
    }
}

typedef struct {
    tb_roots_visit_t *visit;
    void *ctx;
} visitor_t;

/* Returns how many names in `dir` match. `visitor` may be NULL. */
static size_t each_match(const char *dir, const char *pattern, const visitor_t *visitor) {
    DIR *listing = opendir(dir);
    if (!listing)
        return 0;
    size_t count = 0;
    for (const struct dirent *entry; (entry = readdir(listing));) {
        char path[PATH_MAX];
        if (fnmatch(pattern, entry->d_name, 0) != 0 ||
            snprintf(path, sizeof path, "%s/%s", dir, entry->d_name) >= (int)sizeof path)
            continue;
        count++;
        if (visitor)
            visitor->visit(visitor->ctx, path);
    }
    closedir(listing);
    return count;
}

/* The files that have to be loaded ahead, because OpenSSL cannot look them up. A system's
 * directory that has hashed names is left to those: loading it all would take long. */
static void each_unhashed_file(void *visitor, const char *dir) {
    if (!variable("SSL_CERT_DIR") && each_match(dir, HASHED_NAME, NULL) > 0)
        return;
    each_match(dir, "*.pem", visitor);
    each_match(dir, "*.crt", visitor);
}

static void each_file_in(void *visitor, const char *dir) {
    each_match(dir, HASHED_NAME, visitor);
    each_unhashed_file(visitor, dir);
}

void tb_roots_each_file(tb_roots_visit_t *visit, void *ctx) {
    const char *bundle = tb_roots_bundle();
    if (bundle)
        visit(ctx, bundle);
    tb_roots_each_dir(each_file_in, &(visitor_t){visit, ctx});
}

static void add_unless_bundle(void *store, const char *path) {
    const char *bundle = tb_roots_bundle();
    if (!bundle || strcmp(path, bundle) != 0)
        X509_STORE_load_file(store, path);
}

static void add_dir(void *store, const char *dir) {
    X509_STORE_load_path(store, dir);
    each_unhashed_file(&(visitor_t){add_unless_bundle, store}, dir);
}

void tb_roots_add(X509_STORE *store) {
    const char *bundle = tb_roots_bundle();
    if (bundle && X509_STORE_load_file(store, bundle) != 1 && strcmp(bundle, "/dev/null") != 0)
        tb_log(TB_WARN,
               "cannot load the system's certificate authorities from %s; set SSL_CERT_FILE to a "
               "PEM file that this user can read",
               bundle);
    tb_roots_each_dir(add_dir, store);
    ERR_clear_error();
}
