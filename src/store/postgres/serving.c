#include "store/postgres/serving.h"

#include "store/postgres/session.h"
#include "store/protocol.h"

/* If the session is lost, the next one brings another SERVING. */
static void on_serving(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    static const tb_pg_statement_t note_server = {.sql = "SELECT note_server($1, $2, $3)"};
    tb_pg_array_t names = {.type = TB_PG_TEXT}, holds = {.type = TB_PG_INT};
    tb_log_request_t header;
    for (size_t at = 0; at + sizeof header <= msg->body.len; at += sizeof header) {
        memcpy(&header, msg->body.ptr + at, sizeof header);
        const tb_str_t name = {header.name, strnlen(header.name, sizeof header.name)};
        if (!tb_conversation_id_valid(name))
            continue;
        tb_pg_array_add_text(&names, name);
        tb_pg_array_add_int(&holds, (int64_t)header.hold);
    }
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, (uint32_t)msg->id);
    tb_pg_add_array(&params, &names);
    tb_pg_add_array(&params, &holds);
    tb_err_t err;
    if (!tb_pg_do(tb_pg_session(), &note_server, &params, &err) &&
        tb_pg_is_connected(tb_pg_session()))
        tb_log(TB_WARN, "%s; other replicas may take this one's open turns for failed", err.text);
    tb_pg_array_free(&names);
    tb_pg_array_free(&holds);
}

static const tb_pg_route_t routes[] = {
    {TB_IPC_SERVING, {on_serving, .max_len = TB_LOG_MESSAGE_MAX}}, {0}};

const tb_pg_part_t tb_pg_serving_part = {.server_routes = routes};
