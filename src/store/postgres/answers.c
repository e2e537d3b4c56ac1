#include "store/postgres/answers.h"

#include "core/log.h"
#include "core/loop.h"
#include "history/answer_keys.h"
#include "store/postgres/session.h"
#include "store/protocol.h"

#define LOOKUPS_MAX 128 /* In one statement. */

static struct {
    struct {
        uint64_t id;
        size_t keys_end;
    } lookups[LOOKUPS_MAX];
    size_t count;
    tb_pg_array_t keys;
    tb_timer_t *timer;
} state = {.keys.type = TB_PG_TEXT};

static void drop_lookups(void) {
    state.count = 0;
    tb_pg_array_free(&state.keys);
    tb_timer_clear(state.timer);
}

static void serve(void *unused) {
    (void)unused;
    static const tb_pg_statement_t statement = {.sql = "SELECT * FROM find_answers($1)"};
    tb_pg_params_t params = {0};
    tb_pg_add_array(&params, &state.keys);
    tb_err_t err;
    PGresult *result = tb_pg_run(tb_pg_session(), &statement, &params, &err);
    if (!result && tb_pg_is_connected(tb_pg_session()))
        tb_log(TB_ERROR, "cannot look up an answer: %s", err.text);
    int row = 0;
    for (size_t i = 0; i < state.count; i++) {
        tb_lookup_reply_t found = {.has_failed = !result};
        for (; result && row < PQntuples(result) &&
               (size_t)tb_pg_int(result, row, 0) <= state.lookups[i].keys_end;
             row++)
            if (!found.conversation[0])
                tb_str_copy(found.conversation, sizeof found.conversation,
                            tb_pg_str(result, row, 1));
        tb_ipc_send(*tb_pg_worker_server(),
                    &(tb_ipc_msg_t){TB_IPC_LOOKUP_REPLY, .id = state.lookups[i].id,
                                    .body = TB_BYTES_OF(found)});
    }
    PQclear(result);
    drop_lookups();
}

static void on_lookup(void *unused, const tb_ipc_msg_t *msg) {
    for (size_t i = 0; i < msg->body.len / sizeof(tb_answer_key_t); i++) {
        tb_answer_key_t key = {""};
        memcpy(key.hex, msg->body.ptr + i * sizeof key, sizeof key - 1);
        if (strspn(key.hex, "0123456789abcdef") == sizeof key - 1)
            tb_pg_array_add_text(&state.keys, tb_str(key.hex));
    }
    state.lookups[state.count].id = msg->id;
    state.lookups[state.count++].keys_end = state.keys.count;
    if (state.count == LOOKUPS_MAX)
        serve(unused);
    else if (!tb_timer_is_set(state.timer))
        tb_timer_set(state.timer, 0);
}

static void start(const tb_conf_t *conf) {
    (void)conf;
    state.timer = tb_timer_new(serve, NULL);
}

static void finish(void) {
    drop_lookups();
    tb_timer_free(state.timer);
}

static const tb_pg_route_t routes[] = {
    {TB_IPC_LOOKUP,
     {on_lookup, .min_len = sizeof(tb_answer_key_t),
      .max_len = TB_ANSWER_KEYS_MAX * sizeof(tb_answer_key_t)}},
    {0},
};

const tb_pg_part_t tb_pg_answers_part = {
    .start = start, .server_linked = drop_lookups, .finish = finish, .server_routes = routes};
