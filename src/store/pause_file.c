#include "store/pause_file.h"

#include "conf/client.h"
#include "core/file.h"
#include "history/files.h"
#include "json/json.h"

#include <errno.h>
#include <stdio.h>

#define VERSION 1
#define FILE_MAX TB_MIB
#define NAME_SIZE ((size_t)TB_CLIENT_NAME_SIZE)

/* The end of `names` if it is not there. */
static size_t find(const tb_buf_t *names, tb_str_t client) {
    size_t at = 0;
    while (at < names->len && !tb_str_is(client, names->data + at))
        at += NAME_SIZE;
    return at;
}

bool tb_pause_file_has(const tb_pause_file_t *file, tb_str_t client) {
    return find(&file->names, client) < file->names.len;
}

bool tb_pauses_fail_at_limit(tb_err_t *err) {
    return tb_fail(err,
                   "%d clients are paused, which is the limit; resume those that have been removed",
                   TB_CLIENTS_MAX);
}

bool tb_pause_names_set(tb_buf_t *names, tb_str_t client, bool is_paused, tb_err_t *err) {
    if (!tb_client_name_valid(client))
        return tb_fail(err, "\"clients\" has something that is no client's name");
    const size_t at = find(names, client);
    if (!is_paused && at < names->len) {
        names->len -= NAME_SIZE;
        memmove(names->data + at, names->data + at + NAME_SIZE, names->len - at);
    } else if (is_paused && at == names->len) {
        if (names->len == TB_CLIENTS_MAX * NAME_SIZE)
            return tb_pauses_fail_at_limit(err);
        char name[TB_CLIENT_NAME_SIZE] = "";
        tb_str_copy(name, sizeof name, client);
        tb_buf_add(names, (tb_str_t){name, sizeof name});
    }
    return true;
}

static bool take_names(tb_buf_t *names, const tb_json_t *root, tb_err_t *err) {
    const tb_json_t *clients = tb_json_get(root, "clients");
    if (tb_json_get_count(root, "version") > VERSION)
        return tb_fail(err, "a later version of Tightbeam wrote it");
    if (tb_json_get_count(root, "version") != VERSION || !tb_json_is(clients, TB_JSON_ARRAY))
        return tb_fail(err, "it lacks \"version\" or the list \"clients\"");
    TB_JSON_EACH_ITEM (item, clients)
        if (!tb_pause_names_set(names, tb_json_is(item, TB_JSON_STRING) ? item->string : TB_STR(""),
                                true, err))
            return false;
    return true;
}

bool tb_pause_file_parse(tb_str_t text, tb_buf_t *names, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read(pool, tb_str_skip_bom(text), err);
    const bool ok = root && take_names(names, root, err);
    tb_pool_free(pool);
    return ok;
}

bool tb_pause_file_open(tb_pause_file_t *file, const char *dir, tb_err_t *err) {
    snprintf(file->path, sizeof file->path, "%s/" TB_PAUSES_FILE, dir);
    tb_buf_t bytes = {0};
    if (!tb_file_read(file->path, FILE_MAX, &bytes, err)) {
        const bool is_missing = errno == ENOENT;
        tb_buf_free(&bytes);
        return is_missing ||
               tb_fail(err, "%s; make it readable, since it lists the paused clients", err->text);
    }
    const bool ok = tb_pause_file_parse(tb_buf_str(&bytes), &file->names, err);
    tb_buf_free(&bytes);
    return ok || tb_fail(err, "%s: %s; correct the file, or remove it to resume every client",
                         file->path, err->text);
}

void tb_pause_file_close(tb_pause_file_t *file) {
    tb_buf_free(&file->names);
}

void tb_pause_file_put(tb_buf_t *out, tb_str_t names) {
    TB_JSON_DOCUMENT (out) {
        tb_json_add_uint(out, "version", VERSION);
        TB_JSON_IN_ARRAY (out, "clients")
            for (size_t at = 0; at < names.len; at += NAME_SIZE)
                tb_json_add_cstring(out, NULL, names.ptr + at);
    }
    tb_buf_puts(out, "\n");
}

bool tb_pause_file_set(tb_pause_file_t *file, tb_str_t client, bool is_paused, tb_err_t *err) {
    if (!tb_pause_names_set(&file->names, client, is_paused, err))
        return false;
    tb_buf_t text = {0};
    tb_pause_file_put(&text, tb_buf_str(&file->names));
    const bool ok = tb_file_replace(file->path, tb_buf_str(&text)) ||
                    tb_fail_errno(err, "cannot write %s", file->path);
    tb_buf_free(&text);
    return ok;
}
