#include "conf/load_console.h"

#include "conf/table.h"
#include "conf/value.h"
#include "core/address.h"
#include "core/file.h"
#include "core/guard.h"

#include <stdlib.h>

#define TOKEN_LENGTH_MIN 16
#define DIFFERENT_CHARACTERS_MIN 5
#define MAKE_TOKEN "write the output of \"openssl rand -hex 32\" to "

/* Ports are compared without their hosts, since two names or a wildcard can mean one address. */
static bool is_same_place(const tb_address_t *console, const char *listen) {
    tb_address_t other;
    if (!tb_address_parse(listen, &other, &(tb_err_t){0}) || other.is_unix != console->is_unix)
        return false;
    if (other.is_unix)
        return tb_str_eq(other.place, console->place);
    const tb_host_port_t ours = tb_address_split(console), theirs = tb_address_split(&other);
    return strtol(ours.port, NULL, 10) == strtol(theirs.port, NULL, 10);
}

/* The setting of another listener at that place, or NULL. */
static const char *find_other_listener(const tb_conf_t *conf, const tb_address_t *listen) {
    if (conf->mode == TB_MODE_CONTROLLER && is_same_place(listen, conf->grpc.listen))
        return "grpc.listen";
    if (is_same_place(listen, conf->http.listen))
        return "http.listen";
    if (is_same_place(listen, conf->metrics.listen))
        return "metrics.listen";
    if (listen->is_unix && tb_str_is(listen->place, conf->sidecar.socket))
        return "sidecar.socket";
    return NULL;
}

static bool check_listener(const tb_conf_t *conf, tb_err_t *err) {
    tb_address_t listen;
    if (!tb_address_parse(conf->console.listen, &listen, err))
        return false;
    if (listen.tls)
        return tb_fail(err, "console.listen asks for TLS, which the console lacks; write "
                            "127.0.0.1:PORT, and reach it through a tunnel");
    const char *other = find_other_listener(conf, &listen);
    if (other)
        return tb_fail(err, "console.listen has the same %s as %s; give the console its own",
                       listen.is_unix ? "socket" : "port", other);
    return conf->console.token_file[0] ||
           tb_fail(err, "console.listen needs console.token_file; " MAKE_TOKEN
                        "a file, and name that file there");
}

static bool is_weak(tb_str_t token) {
    size_t different = 0;
    for (size_t i = 0; i < token.len; i++)
        different += memchr(token.ptr, token.ptr[i], token.len) == token.ptr + i;
    return token.len < TOKEN_LENGTH_MIN || different < DIFFERENT_CHARACTERS_MIN;
}

bool tb_conf_read_console_token(const char *path, tb_hash_t *hash, tb_err_t *err) {
    tb_guard_memory();
    char token[TB_TOKEN_SIZE] = "";
    bool ok = (tb_file_read_value(path, token, sizeof token, err) ||
               tb_fail(err, "%s; " MAKE_TOKEN "that file", err->text)) &&
              tb_value_check(TB_VALUE_SECRET, path, tb_str(token), err);
    if (ok && is_weak(tb_str(token)))
        ok = tb_fail(err,
                     "%s has no token, or one that is easy to guess: it needs %d characters, and "
                     "%d different ones; " MAKE_TOKEN "that file",
                     path, TOKEN_LENGTH_MIN, DIFFERENT_CHARACTERS_MIN);
    *hash = tb_sha256(tb_str(token));
    explicit_bzero(token, sizeof token);
    return ok || tb_fail(err, "console.token_file: %s", err->text);
}

static bool read_token(tb_conf_t *conf, tb_err_t *err) {
    const char *path = conf->console.token_file;
    if (!tb_conf_read_console_token(path, &conf->console.token_hash, err))
        return false;
    return !tb_conf_agent_has_console_token(conf) ||
           tb_fail(err,
                   "console.token_file: %s has the token of grpc.token_file or of a client, so an "
                   "agent could read every conversation; " MAKE_TOKEN "a file of the console's own",
                   path);
}

bool tb_conf_load_console(const tb_conf_file_t *file, tb_conf_t *conf, tb_err_t *err) {
    if (!conf->console.listen[0]) {
        if (conf->console.token_file[0])
            tb_log(TB_WARN,
                   "%s has console.token_file but no console.listen, so the console is off",
                   file->path);
        return true;
    }
    if (!check_listener(conf, err))
        return tb_conf_file_locate_error(file, tb_conf_find(file, "console.listen"), err);
    return read_token(conf, err) ||
           tb_conf_file_locate_error(file, tb_conf_find(file, "console.token_file"), err);
}
