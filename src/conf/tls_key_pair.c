#include "conf/tls_key_pair.h"

#include "conf/pem.h"
#include "core/guard.h"

#include <openssl/ssl.h>

/* The packed form is the text of each of these files, after its length as a size_t. */
static const struct {
    const char *setting;
    size_t path_offset;
    tb_pem_use_t *use;
} files[] = {
    {"grpc.tls_client_ca", offsetof(tb_conf_t, grpc.tls_client_ca), tb_pem_use_client_authorities},
    {"grpc.tls_cert", offsetof(tb_conf_t, grpc.tls_cert), tb_pem_use_chain},
    /* Last, so that the buffer does not grow afterwards and leave a copy of the key behind. */
    {"grpc.tls_key", offsetof(tb_conf_t, grpc.tls_key), tb_pem_use_key},
};

bool tb_tls_key_pair_read(const tb_conf_t *conf, tb_buf_t *pair, const char **setting,
                          tb_err_t *err) {
    tb_guard_memory();
    SSL_CTX *context = SSL_CTX_new(TLS_server_method());
    if (!context)
        tb_die("OpenSSL has no room to work; raise the process's memory limit");
    bool ok = true;
    for (size_t i = 0; ok && i < TB_COUNT(files); i++) {
        const char *path = (const char *)conf + files[i].path_offset;
        tb_buf_t pem = {0};
        tb_buf_reserve(&pem, 2 * TB_PEM_MAX); /* So that it does not move, and leave a copy. */
        *setting = files[i].setting;
        ok = !*path || tb_pem_load(context, *setting, path, files[i].use, &pem, err);
        tb_buf_add(pair, TB_BYTES_OF(pem.len));
        tb_buf_add(pair, tb_buf_str(&pem));
        tb_buf_wipe(&pem);
    }
    SSL_CTX_free(context);
    return ok;
}

bool tb_tls_key_pair_use(SSL_CTX *context, tb_str_t pair, tb_err_t *err) {
    for (size_t i = 0; i < TB_COUNT(files); i++) {
        tb_str_t pem = {.ptr = pair.ptr + sizeof pem.len};
        memcpy(&pem.len, pair.ptr, sizeof pem.len);
        pair = tb_str_skip(pair, sizeof pem.len + pem.len);
        if (pem.len > 0 && !files[i].use(context, pem, err))
            return tb_fail(err, "OpenSSL refuses the %s that the master has read",
                           files[i].setting);
    }
    return true;
}
