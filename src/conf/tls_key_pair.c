#include "conf/tls_key_pair.h"

#include "conf/pem.h"
#include "core/guard.h"

#include <openssl/ssl.h>

#define FILE_OF(setting) #setting, offsetof(tb_conf_t, setting)

/* The packed form is the text of each of these files, after its length as a size_t. */
static const struct {
    tb_listener_t listener;
    const char *setting;
    size_t path_offset;
    tb_pem_use_t *use;
} files[] = {
    {TB_LISTENER_GRPC, FILE_OF(grpc.tls_client_ca), tb_pem_use_client_authorities},
    {TB_LISTENER_GRPC, FILE_OF(grpc.tls_cert), tb_pem_use_chain},
    {TB_LISTENER_GRPC, FILE_OF(grpc.tls_key), tb_pem_use_key},
    {TB_LISTENER_HTTP, FILE_OF(http.tls_cert), tb_pem_use_chain},
    {TB_LISTENER_HTTP, FILE_OF(http.tls_key), tb_pem_use_key},
    /* These two are in no file; see jobs_key_pair.h. */
    {TB_LISTENER_JOBS, "certificate for Jobs", 0, tb_pem_use_chain},
    {TB_LISTENER_JOBS, "key for Jobs", 0, tb_pem_use_key},
};

bool tb_conf_has_tls(const tb_conf_t *conf) {
    return conf->grpc.security == TB_LISTEN_TLS || conf->http.security == TB_LISTEN_TLS ||
           conf->kubernetes.jobs_address[0];
}

static void pack(tb_buf_t *pairs, tb_str_t pem) {
    tb_buf_add(pairs, TB_BYTES_OF(pem.len));
    tb_buf_add(pairs, pem);
}

static tb_str_t unpack_next(tb_str_t *pairs) {
    tb_str_t pem = {.ptr = pairs->ptr + sizeof pem.len};
    memcpy(&pem.len, pairs->ptr, sizeof pem.len);
    *pairs = tb_str_skip(*pairs, sizeof pem.len + pem.len);
    return pem;
}

static void pack_listener_again(tb_buf_t *pairs, tb_listener_t listener, tb_str_t previous) {
    for (size_t i = 0; i < TB_COUNT(files); i++) {
        const tb_str_t pem = unpack_next(&previous);
        if (files[i].listener == listener)
            pack(pairs, pem);
    }
}

static bool read_listener(const tb_conf_t *conf, tb_listener_t listener, tb_buf_t *pairs,
                          const char **setting, tb_err_t *err) {
    const bool has_tls =
        (listener == TB_LISTENER_GRPC ? conf->grpc.security : conf->http.security) == TB_LISTEN_TLS;
    SSL_CTX *context = SSL_CTX_new(TLS_server_method());
    if (!context)
        tb_die("OpenSSL has no room to work; raise the process's memory limit");
    bool ok = true;
    for (size_t i = 0; ok && i < TB_COUNT(files); i++) {
        if (files[i].listener != listener)
            continue;
        const char *path = (const char *)conf + files[i].path_offset;
        tb_buf_t pem = {0};
        tb_buf_reserve(&pem, 2 * TB_PEM_MAX); /* So that it does not move, and leave a copy. */
        *setting = files[i].setting;
        ok = !has_tls || !*path || tb_pem_load(context, *setting, path, files[i].use, &pem, err);
        pack(pairs, tb_buf_str(&pem));
        tb_buf_wipe(&pem);
    }
    SSL_CTX_free(context);
    return ok;
}

static void start_packing(tb_buf_t *pairs) {
    tb_guard_memory();
    /* So that the buffer does not grow, and leave a copy of a key behind. */
    tb_buf_reserve(pairs, TB_COUNT(files) * TB_PEM_MAX);
}

bool tb_tls_key_pairs_read(const tb_conf_t *conf, tb_buf_t *pairs, const char **setting,
                           tb_err_t *err) {
    start_packing(pairs);
    if (!read_listener(conf, TB_LISTENER_GRPC, pairs, setting, err) ||
        !read_listener(conf, TB_LISTENER_HTTP, pairs, setting, err))
        return false;
    const tb_jobs_key_pair_t *jobs =
        conf->kubernetes.jobs_address[0] ? tb_jobs_key_pair(conf->kubernetes.pod_ip) : NULL;
    pack(pairs, tb_str(jobs ? jobs->cert : ""));
    pack(pairs, tb_str(jobs ? jobs->key : ""));
    return true;
}

void tb_tls_key_pairs_renew(const tb_conf_t *conf, tb_str_t previous, tb_buf_t *pairs) {
    start_packing(pairs);
    for (tb_listener_t listener = TB_LISTENER_GRPC; listener <= TB_LISTENER_HTTP; listener++) {
        const size_t start = pairs->len;
        const char *setting;
        tb_err_t err;
        if (read_listener(conf, listener, pairs, &setting, &err))
            continue;
        tb_log(TB_WARN, "%s (the previous certificate is still in use)", err.text);
        explicit_bzero(pairs->data + start, pairs->len - start);
        pairs->len = start;
        pack_listener_again(pairs, listener, previous);
    }
    pack_listener_again(pairs, TB_LISTENER_JOBS, previous);
}

bool tb_tls_key_pair_use(SSL_CTX *context, tb_listener_t listener, tb_str_t pairs, tb_err_t *err) {
    for (size_t i = 0; i < TB_COUNT(files); i++) {
        const tb_str_t pem = unpack_next(&pairs);
        if (files[i].listener == listener && pem.len > 0 && !files[i].use(context, pem, err))
            return tb_fail(err, "OpenSSL refuses the %s that the master has read",
                           files[i].setting);
    }
    return true;
}
