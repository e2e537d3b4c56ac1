#include "store/erasure_plan.h"

#include "core/file.h"
#include "core/log.h"
#include "json/json.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define VERSION 1
#define FIRST_BYTES 1024 /* They have the time of the first line. */

static void plan_path(char path[PATH_MAX], const char *dir) {
    snprintf(path, PATH_MAX, "%s/erasing.json", dir);
}

static tb_hash_t hash_first_bytes(const char *dir, const char *conversation) {
    char path[PATH_MAX], bytes[FIRST_BYTES];
    tb_log_path(path, dir, conversation);
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    const ssize_t len = fd >= 0 ? read(fd, bytes, sizeof bytes) : 0;
    tb_close(fd);
    return len > 0 ? tb_sha256((tb_str_t){bytes, (size_t)len}) : (tb_hash_t){0};
}

static tb_planned_erasure_t *add_item(tb_erasure_plan_t *plan, tb_str_t conversation) {
    plan->items = tb_grow(plan->items, plan->count, &plan->capacity, sizeof *plan->items);
    tb_planned_erasure_t *item = &plan->items[plan->count++];
    tb_str_copy(item->id, sizeof item->id, conversation);
    return item;
}

void tb_erasure_plan_add(tb_erasure_plan_t *plan, const char *dir, const char *conversation) {
    add_item(plan, tb_str(conversation))->first_bytes = hash_first_bytes(dir, conversation);
}

bool tb_erasure_plan_has(const tb_erasure_plan_t *plan, tb_str_t conversation) {
    for (size_t i = 0; i < plan->count; i++)
        if (tb_str_is(conversation, plan->items[i].id))
            return true;
    return false;
}

void tb_erasure_plan_free(tb_erasure_plan_t *plan) {
    free(plan->items);
    *plan = (tb_erasure_plan_t){0};
}

void tb_erasure_plan_spare_newer(tb_erasure_plan_t *plan, const char *dir) {
    size_t kept = 0;
    for (size_t i = 0; i < plan->count; i++) {
        const tb_planned_erasure_t item = plan->items[i];
        const tb_hash_t now = hash_first_bytes(dir, item.id);
        if (!now.hex[0] || strcmp(now.hex, item.first_bytes.hex) == 0)
            plan->items[kept++] = item;
        else
            tb_log(TB_WARN,
                   "conversation \"%s\": its log is not the one that was being erased, so it stays",
                   item.id);
    }
    plan->count = kept;
}

bool tb_erasure_plan_store(const tb_erasure_plan_t *plan, const char *dir, tb_err_t *err) {
    tb_buf_t json = {0};
    TB_JSON_DOCUMENT (&json) {
        tb_json_add_uint(&json, "v", VERSION);
        tb_json_add_flag(&json, "retention", plan->is_retention);
        tb_json_add_flag(&json, "drops_waiting", plan->drops_waiting);
        tb_json_add_flag(&json, "sidecar", plan->is_sidecar);
        TB_JSON_IN_OBJECT (&json, "conversations")
            for (size_t i = 0; i < plan->count; i++)
                tb_json_add_cstring(&json, plan->items[i].id, plan->items[i].first_bytes.hex);
    }
    tb_buf_puts(&json, "\n");
    char path[PATH_MAX];
    plan_path(path, dir);
    const bool ok =
        tb_file_replace(path, tb_buf_str(&json)) || tb_fail_errno(err, "cannot write %s", path);
    tb_buf_free(&json);
    if (!ok)
        unlink(path); /* Only the directory's sync may have failed. */
    return ok;
}

static bool read_plan(tb_erasure_plan_t *plan, const tb_json_t *root) {
    const tb_json_t *conversations = tb_json_get(root, "conversations");
    plan->is_retention = tb_json_get_bool(root, "retention");
    plan->drops_waiting = tb_json_get_bool(root, "drops_waiting");
    plan->is_sidecar = tb_json_get_bool(root, "sidecar");
    TB_JSON_EACH_MEMBER (member, conversations) {
        tb_hash_t *hash = &add_item(plan, member->key)->first_bytes;
        if (!tb_conversation_id_valid(member->key) ||
            !tb_str_copy(hash->hex, sizeof hash->hex, tb_json_string(member)))
            return false;
    }
    return tb_json_get_count(root, "v") == VERSION && plan->count > 0;
}

bool tb_erasure_plan_load(tb_erasure_plan_t *plan, const char *dir, tb_err_t *err) {
    char path[PATH_MAX];
    plan_path(path, dir);
    tb_buf_t json = {0};
    tb_pool_t *pool = tb_pool_new();
    const bool ok =
        tb_file_read(path, TB_MIB, &json, err)
            ? read_plan(plan, tb_json_read(pool, tb_buf_str(&json), err)) ||
                  tb_fail(err,
                          "%s is damaged, or was written by a later version; remove it, and erase "
                          "the conversations that it names again",
                          path)
            : errno == ENOENT || errno == ENOTDIR;
    tb_pool_free(pool);
    tb_buf_free(&json);
    if (!ok)
        tb_erasure_plan_free(plan);
    return ok;
}

bool tb_erasure_plan_remove(const char *dir, tb_err_t *err) {
    char path[PATH_MAX];
    plan_path(path, dir);
    return ((unlink(path) == 0 || errno == ENOENT) && tb_dir_sync_parent(path)) ||
           tb_fail_errno(err, "cannot remove %s", path);
}
