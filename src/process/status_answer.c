#include "process/status_answer.h"

/* Adds the members of `stats` that `object` lacks. */
static void add_missing(tb_buf_t *out, const tb_json_t *object, const tb_json_t *stats,
                        tb_pool_t *pool) {
    TB_JSON_EACH_MEMBER (member, stats)
        if (!tb_json_get(object, tb_pool_copy(pool, member->key).ptr))
            tb_json_add_member(out, member);
}

/* Adds the server worker's stats for each model, channel or client to the master's entry of that
 * name. Stats for a name that a reload has removed are dropped. */
static void merge_list(tb_buf_t *out, const tb_json_t *list, const tb_json_t *stats,
                       tb_pool_t *pool) {
    TB_JSON_EACH_ITEM (item, list) {
        const char *name = tb_pool_copy(pool, tb_json_get_string(item, "name")).ptr;
        TB_JSON_IN_OBJECT (out, NULL) {
            TB_JSON_EACH_MEMBER (member, item)
                tb_json_add_member(out, member);
            add_missing(out, item, tb_json_get(stats, name), pool);
        }
    }
}

static tb_str_t merge(tb_pool_t *pool, const tb_json_t *status, const tb_json_t *stats) {
    tb_buf_t out = {0};
    TB_JSON_DOCUMENT (&out) {
        TB_JSON_EACH_MEMBER (member, status) {
            const char *key = tb_pool_copy(pool, member->key).ptr;
            if (tb_str_is(member->key, "models") || tb_str_is(member->key, "channels") ||
                tb_str_is(member->key, "clients")) {
                TB_JSON_IN_ARRAY (&out, key)
                    merge_list(&out, member, tb_json_get(stats, key), pool);
            } else {
                tb_json_add_member(&out, member);
            }
        }
        add_missing(&out, status, stats, pool);
    }
    const tb_str_t merged = tb_pool_copy(pool, tb_buf_str(&out));
    tb_buf_free(&out);
    return merged;
}

const tb_json_t *tb_status_answer_read(tb_pool_t *pool, tb_str_t answer, tb_err_t *err) {
    tb_str_t rest = answer, first;
    const tb_json_t *status =
        tb_str_next_line(&rest, &first) ? tb_json_read(pool, first, err) : NULL;
    const tb_json_t *stats = tb_json_read(pool, rest.len > 0 ? rest : TB_STR("{}"), err);
    status = status && stats ? tb_json_read(pool, merge(pool, status, stats), err) : NULL;
    if (!status)
        tb_err_set(err, "the master's answer cannot be read; use the version that it runs");
    return status;
}
