#include "query/purge.h"

#include "history/layout.h"
#include "query/indexer.h"
#include "query/outlines.h"

void tb_query_purge(tb_query_t *query) {
    const tb_str_t client = tb_json_get_string(query->params, "client");
    const tb_str_t name = tb_json_get_string(query->params, "conversation");
    if (!tb_client_name_valid(client) || !tb_conversation_name_valid(name)) {
        tb_query_fail(query, TB_QUERY_INVALID, "name a client and a conversation");
        return;
    }
    char id[TB_CONVERSATION_SIZE];
    tb_conversation_id(id, client, name);
    tb_err_t err;
    tb_outlines_forget();
    if (!tb_indexer_remove((const char *[]){id}, 1, &err)) {
        tb_query_fail(query, TB_QUERY_UNAVAILABLE, "%s", err.text);
        return;
    }
    tb_buf_puts(&query->answer, "{}");
    tb_query_finish(query);
}
