#include "sidecar/remote.h"

#include "core/list.h"
#include "history/message_json.h"
#include "mcp/protocol.h"
#include "process/worker.h"

#include <stdlib.h>

/* The worker keeps to its own limits, and knows more about a failure, so it gets to speak first. */
#define MARGIN (15 * TB_SECOND)

typedef struct {
    tb_link_t link;
    uint64_t id;
    tb_remote_done_t *done;
    void *ctx;
    tb_timer_t *overdue;
    bool was_sent;
} call_t;

static struct {
    tb_ipc_t *worker;
    uint64_t last_id, list_id;
    tb_callback_t *refreshed;
    tb_timer_t *list_overdue;
    tb_pool_t *pool; /* Of the tools. */
    tb_tool_t *tools;
    size_t tool_count;
    tb_list_t calls;
} remote = {.calls = {{&remote.calls.ends, &remote.calls.ends}}};

/* ---- The list ---- */

static void end_refresh(void *unused) {
    (void)unused;
    tb_callback_t *done = remote.refreshed;
    tb_remote_refresh(NULL);
    if (done)
        done(NULL);
}

static void ask_for_list(void) {
    remote.list_id = ++remote.last_id;
    tb_ipc_send(remote.worker, &(tb_ipc_msg_t){TB_IPC_MCP_LIST, .id = remote.list_id});
}

void tb_remote_refresh(tb_callback_t *done) {
    remote.refreshed = done;
    tb_timer_free(remote.list_overdue);
    remote.list_overdue = done ? tb_timer_new(end_refresh, NULL) : NULL;
    if (!done)
        return;
    tb_timer_set(remote.list_overdue, TB_MCP_LIST_LIMIT + MARGIN);
    ask_for_list();
}

tb_tool_t *tb_remote_tools(size_t *count) {
    *count = remote.tool_count;
    return remote.tools;
}

static void take_tools(tb_str_t body) {
    tb_err_t err;
    tb_pool_t *tree_pool = tb_pool_new();
    const tb_json_t *json = tb_json_read_stored(tree_pool, body, 3, &err);
    tb_pool_free(remote.pool);
    remote.pool = tb_pool_new();
    if (!json ||
        !tb_tools_get(&(tb_source_t){remote.pool, json, &err}, &remote.tools, &remote.tool_count))
        tb_die("the mcp worker's list of tools cannot be read: %s", err.text);
    tb_pool_free(tree_pool);
}

static void on_tools(void *unused, const tb_ipc_msg_t *msg) {
    if (msg->body.len > 0)
        take_tools(msg->body);
    if (msg->id == remote.list_id)
        end_refresh(unused);
}

/* ---- Calls ---- */

static void conclude(call_t *call, const tb_message_t *result) {
    tb_list_remove(&call->link);
    call->done(call->ctx, result);
    tb_timer_free(call->overdue);
    free(call);
}

static void on_lost(void *ctx) {
    call_t *call = ctx;
    tb_block_t text = {TB_TEXT, .data = tb_str(call->was_sent
                                                   ? "The tool's result was lost. It may have run."
                                                   : "The tool is unavailable, and did not run.")};
    conclude(call, &(tb_message_t){TB_TOOL, .blocks = &text, .block_count = 1, .is_error = true});
}

void tb_remote_call(const tb_tool_call_t *what, tb_ms_t limit, tb_remote_done_t *done, void *ctx) {
    call_t *call = tb_alloc(sizeof *call);
    *call = (call_t){.id = ++remote.last_id,
                     .done = done,
                     .ctx = ctx,
                     .overdue = tb_timer_new(on_lost, call),
                     .was_sent = remote.worker != NULL};
    tb_list_append(&remote.calls, &call->link);
    tb_timer_set(call->overdue, call->was_sent ? limit + MARGIN : 0);
    tb_buf_t body = {0};
    TB_JSON_DOCUMENT (&body) {
        tb_json_add_raw(&body, "input", what->input);
        tb_json_add_string(&body, "name", what->name);
    }
    tb_ipc_send(remote.worker,
                &(tb_ipc_msg_t){TB_IPC_MCP_CALL, .id = call->id, .body = tb_buf_str(&body)});
    tb_buf_free(&body);
}

static void take_result(call_t *call, tb_str_t body) {
    tb_pool_t *pool = tb_pool_new();
    tb_err_t err;
    tb_message_t result;
    const tb_json_t *json = tb_json_read(pool, body, &err);
    if (json && tb_message_get(&(tb_source_t){pool, json, &err}, &result))
        conclude(call, &result);
    else
        on_lost(call);
    tb_pool_free(pool);
}

static void on_result(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    TB_LIST_EACH (link, &remote.calls) {
        if (TB_OWNER(link, call_t, link)->id == msg->id) {
            take_result(TB_OWNER(link, call_t, link), msg->body);
            return;
        }
    }
}

void tb_remote_link(int fd) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_MCP_TOOLS] = {on_tools, .max_len = TB_MCP_REPLY_MAX},
        [TB_IPC_MCP_RESULT] = {on_result, .max_len = TB_MCP_REPLY_MAX},
    };
    tb_worker_link(&remote.worker, fd, routes);
    TB_LIST_EACH (link, &remote.calls)
        tb_timer_set(TB_OWNER(link, call_t, link)->overdue, 0);
    if (remote.refreshed)
        ask_for_list();
}
