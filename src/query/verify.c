/* The log worker first writes its pending checkpoint. If the log has not grown since the request
 * came, that checkpoint has all of Tightbeam's own lines, and any further ones were planted.
 *
 * The checkpoints are read in steps, between which the worker answers other requests. */
#include "query/verify.h"

#include "core/loop.h"
#include "query/log_link.h"
#include "query/pages.h"
#include "store/verify.h"

#include <inttypes.h>

typedef struct {
    tb_query_t *query;
    char log[TB_LOG_NAME_SIZE];
    off_t size; /* When the request came. */
    bool has_checkpoint;
    const tb_reader_t *reader;
    tb_signing_key_t *key; /* NULL if the instance has none. */
    tb_verify_options_t options;
    tb_verifier_t *verifier;
    tb_timer_t *timer;
    bool has_other_key;
    tb_str_t problem; /* The first one. */
    /* A log that never existed is only "unreadable". One that was deleted has another problem. */
    bool has_other_problem;
} check_t;

/* How far the signatures have been checked, and with which key. */
static struct {
    tb_hash_t key_id;
    tb_chain_t newest;
} checked;

/* -1 if there is no such log. */
static off_t size_of_log(const check_t *check) {
    tb_log_info_t info;
    return tb_reader_find_log(check->reader, check->log, &info, &(tb_err_t){0}) ? info.size : -1;
}

static bool is_all_in_checkpoint(void *ctx) {
    const check_t *check = ctx;
    return check->has_checkpoint && size_of_log(check) == check->size;
}

static void on_finding(void *ctx, const tb_finding_t *finding) {
    check_t *check = ctx;
    tb_pool_t *pool = check->query->pool;
    if (finding->level != TB_FINDING_PROBLEM)
        return;
    /* The operator may have changed the key, and only the present one is known here. */
    if (strcmp(finding->kind, "unknown_key") == 0) {
        check->has_other_key = true;
        return;
    }
    check->has_other_problem |= strcmp(finding->kind, "unreadable") != 0;
    if (check->problem.ptr)
        return;
    const char *line =
        finding->line > 0 ? tb_pool_printf(pool, ":%" PRIu64, finding->line).ptr : "";
    check->problem = tb_pool_printf(pool, "%s%s%s%s", finding->place, line,
                                    finding->place[0] ? ": " : "", finding->text);
}

static void answer(check_t *check) {
    tb_query_t *query = check->query;
    const bool has_key = check->key != NULL;
    const tb_verify_result_t result = tb_verifier_finish(check->verifier);
    if (has_key && !check->problem.ptr) {
        tb_str_copy(checked.key_id.hex, sizeof checked.key_id.hex,
                    tb_str(tb_signing_key_id(check->key)));
        checked.newest = result.newest;
    }
    const bool exists = size_of_log(check) >= 0;
    tb_timer_free(check->timer);
    tb_verifier_free(check->verifier);
    tb_signing_key_free(check->key);
    if (tb_query_fail_if_database_failed(query))
        return;
    if (!exists && !check->has_other_problem) {
        tb_query_fail(query, TB_QUERY_NOT_FOUND, "there is no such conversation, or it was erased");
        return;
    }
    TB_JSON_DOCUMENT (&query->answer) {
        tb_json_add_bool(&query->answer, "verified", !check->problem.ptr);
        if (check->problem.ptr)
            tb_json_add_string(&query->answer, "problem", check->problem);
        else
            tb_json_add_null(&query->answer, "problem");
        tb_json_add_bool(&query->answer, "signatures_checked", has_key && !check->has_other_key);
    }
    tb_query_finish(query);
}

static void step(void *ctx) {
    check_t *check = ctx;
    if (tb_verifier_step(check->verifier))
        tb_timer_set(check->timer, 0);
    else
        answer(check);
}

static void on_checkpoint(void *ctx, bool ok, tb_str_t text) {
    (void)text;
    check_t *check = ctx;
    const tb_conf_t *conf = tb_query_conf();
    check->has_checkpoint = ok;
    if (conf && conf->history.public_key[0])
        check->key = tb_signing_key_public(tb_str(conf->history.public_key), &(tb_err_t){0});
    check->options = (tb_verify_options_t){.keys = &check->key,
                                           .key_count = check->key ? 1 : 0,
                                           .only_log = check->log,
                                           .write_checkpoint = is_all_in_checkpoint,
                                           .found = on_finding,
                                           .ctx = check};
    if (check->key && strcmp(tb_signing_key_id(check->key), checked.key_id.hex) == 0)
        check->options.checked_before = checked.newest;
    check->verifier = tb_verifier_new(check->reader, &check->options);
    check->timer = tb_timer_new(step, check);
    step(check);
}

void tb_query_verify(tb_query_t *query) {
    check_t *check = TB_NEW(query->pool, check_t, 1);
    check->query = query;
    if (!tb_query_get_log_name(query, check->log))
        return;
    tb_err_t err;
    check->reader = tb_query_reader(&err);
    if (!check->reader) {
        tb_query_fail(query, TB_QUERY_FAILED, "%s", err.text);
        return;
    }
    check->size = size_of_log(check);
    tb_log_link_ask(TB_IPC_CHECKPOINT, TB_STR(""), on_checkpoint, check);
}
