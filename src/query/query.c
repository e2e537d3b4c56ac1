#include "query/query.h"

#include "query/outlines.h"
#include "store/postgres/reader.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#define OPEN_MAX 256

static struct {
    char history_dir[TB_PATH_SIZE], postgres_file[TB_PATH_SIZE];
    tb_reader_t *reader;
    const tb_conf_t *conf;
    tb_list_t open;
    size_t open_count;
} state = {.open = {{&state.open.ends, &state.open.ends}}};

void tb_query_configure(const char *history_dir, const char *postgres_file, const tb_conf_t *conf) {
    tb_str_copy(state.postgres_file, sizeof state.postgres_file, tb_str(postgres_file));
    tb_str_copy(state.history_dir, sizeof state.history_dir, tb_str(history_dir));
    state.conf = conf;
}

bool tb_query_has_database(void) {
    return state.postgres_file[0] != '\0';
}

const tb_reader_t *tb_query_reader(tb_err_t *err) {
    const tb_pg_role_t role = state.conf ? TB_PG_QUERY_WORKER : TB_PG_READING_COMMAND;
    if (!state.reader)
        state.reader = tb_query_has_database() ? tb_pg_reader_open(state.postgres_file, role, "")
                                               : tb_reader_open_dir(state.history_dir, err);
    return state.reader;
}

tb_query_status_t tb_query_status_of_failure(void) {
    const tb_pg_t *pg = state.reader ? tb_pg_reader_connection(state.reader) : NULL;
    return pg && !tb_pg_is_connected(pg) ? TB_QUERY_UNAVAILABLE : TB_QUERY_FAILED;
}

const char *tb_query_history_dir(void) {
    return state.history_dir;
}

const tb_conf_t *tb_query_conf(void) {
    return state.conf;
}

static void end(tb_query_t *query, tb_query_status_t status, tb_str_t text) {
    tb_list_remove(&query->link);
    state.open_count--;
    if (query->reply)
        query->reply(query->reply_ctx, status, text);
    tb_buf_free(&query->answer);
    tb_pool_free(query->pool);
    free(query);
}

void tb_query_fail(tb_query_t *query, tb_query_status_t status, const char *format, ...) {
    tb_err_t cause;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(cause.text, sizeof cause.text, format, arguments);
    va_end(arguments);
    end(query, status, tb_str(cause.text));
}

bool tb_query_fail_if_database_failed(tb_query_t *query) {
    tb_err_t cause;
    if (tb_pg_reader_failures(state.reader, &cause) == query->earlier_failures)
        return false;
    tb_query_fail(query, TB_QUERY_UNAVAILABLE, "%s", cause.text);
    return true;
}

void tb_query_finish(tb_query_t *query) {
    if (query->answer.len > TB_QUERY_ANSWER_MAX)
        tb_query_fail(query, TB_QUERY_FAILED, "the answer is over %zu MiB; ask for less at a time",
                      (size_t)(TB_QUERY_ANSWER_MAX / TB_MIB));
    else
        end(query, TB_QUERY_OK, tb_buf_str(&query->answer));
}

const tb_query_request_t *tb_query_find_request(tb_str_t name, tb_asker_t asker) {
    for (const tb_query_request_t *row = tb_query_requests; row->name; row++)
        if (tb_str_is(name, row->name) && asker >= row->least_asker)
            return row;
    return NULL;
}

void tb_query_start(tb_asker_t asker, tb_str_t request, tb_query_reply_t *reply, void *ctx) {
    tb_query_t *query = tb_alloc(sizeof *query);
    *query = (tb_query_t){.pool = tb_pool_new(),
                          .reply = reply,
                          .reply_ctx = ctx,
                          .earlier_failures = tb_pg_reader_failures(state.reader, NULL)};
    tb_list_append(&state.open, &query->link);
    state.open_count++;
    tb_err_t err;
    query->params = tb_json_read(query->pool, tb_pool_copy(query->pool, request), &err);
    const tb_query_request_t *row =
        tb_query_find_request(tb_json_get_string(query->params, "request"), asker);
    if (!query->params)
        tb_query_fail(query, TB_QUERY_INVALID, "the request is %s", err.text);
    else if (!row)
        tb_query_fail(query, TB_QUERY_INVALID, "this version of tightbeam has no such request");
    else if (state.open_count > OPEN_MAX)
        tb_query_fail(query, TB_QUERY_UNAVAILABLE,
                      "%d requests for the history are open already; try again", OPEN_MAX);
    else
        row->run(query);
}

void tb_query_abandon(const void *ctx) {
    TB_LIST_EACH (link, &state.open) {
        tb_query_t *query = TB_OWNER(link, tb_query_t, link);
        if (query->reply_ctx == ctx)
            query->reply = NULL;
    }
}

void tb_query_end_all(void) {
    tb_outlines_forget();
    for (tb_link_t *link; (link = tb_list_first(&state.open));)
        tb_query_fail(TB_OWNER(link, tb_query_t, link), TB_QUERY_UNAVAILABLE,
                      "tightbeam is stopping; try again");
    tb_reader_close(state.reader);
    state.reader = NULL;
}
