#include "sidecar/mcp_link.h"

#include "core/list.h"
#include "history/message_json.h"
#include "mcp/protocol.h"
#include "process/worker.h"

#include <stdlib.h>

/* Added to the mcp worker's own timeouts, so that its more precise error normally arrives first. */
#define TIMEOUT_MARGIN (15 * TB_SECOND)
/* The mcp worker answers a cancel at once. This is for a worker that hangs. */
#define CANCEL_LIMIT (2 * TB_SECOND)

typedef struct {
    tb_link_t link;
    uint64_t id;
    tb_mcp_link_done_t *done;
    void *ctx;
    tb_ms_t limit; /* 0 once the deadline must not be extended. */
    tb_timer_t *deadline;
    tb_buf_t request;
    bool was_sent, is_cancelled;
    bool awaits_next_worker;
} call_t;

static struct {
    tb_ipc_t *worker;
    uint64_t last_id, list_id;
    tb_callback_t *refreshed;
    tb_timer_t *list_deadline;
    tb_pool_t *pool; /* Holds `tools`. */
    tb_tool_t *tools;
    size_t tool_count;
    bool is_outdated;
    bool is_worker_leaving; /* It has given a request back, so new calls wait for the next one. */
    tb_list_t calls;
} mcp = {.calls = {{&mcp.calls.ends, &mcp.calls.ends}}};

/* ---- The list ---- */

static void end_refresh(void *unused) {
    (void)unused;
    tb_callback_t *done = mcp.refreshed;
    tb_mcp_link_refresh(NULL);
    if (done)
        done(NULL);
}

static void request_list(void) {
    mcp.is_outdated = false;
    mcp.list_id = ++mcp.last_id;
    tb_ipc_send(mcp.worker, &(tb_ipc_msg_t){TB_IPC_MCP_LIST, .id = mcp.list_id});
}

void tb_mcp_link_refresh(tb_callback_t *done) {
    mcp.refreshed = done;
    tb_timer_free(mcp.list_deadline);
    mcp.list_deadline = done ? tb_timer_new(end_refresh, NULL) : NULL;
    if (!done)
        return;
    tb_timer_set(mcp.list_deadline, TB_MCP_LIST_LIMIT + TIMEOUT_MARGIN);
    request_list();
}

static void on_outdated(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused, (void)msg;
    mcp.is_outdated = true;
}

bool tb_mcp_link_is_outdated(void) {
    return mcp.is_outdated;
}

tb_tool_t *tb_mcp_link_tools(size_t *count) {
    *count = mcp.tool_count;
    return mcp.tools;
}

static void store_instructions(const tb_json_t *item) {
    const tb_str_t text = tb_pool_copy(mcp.pool, tb_json_get_string(item, "text"));
    const size_t first = tb_json_get_count(item, "first");
    const size_t end = first + tb_json_get_count(item, "count");
    for (size_t i = first; i < end && i < mcp.tool_count; i++)
        mcp.tools[i].instructions = text;
}

static void store_tools(tb_str_t body) {
    tb_err_t err;
    tb_pool_t *tree_pool = tb_pool_new();
    const tb_json_t *json = tb_json_read_stored(tree_pool, body, 3, &err);
    tb_pool_free(mcp.pool);
    mcp.pool = tb_pool_new();
    if (!json || !tb_tools_get(&(tb_source_t){mcp.pool, json, &err}, &mcp.tools, &mcp.tool_count))
        tb_die("the mcp worker's list of tools cannot be read: %s", err.text);
    TB_JSON_EACH_ITEM (item, tb_json_get(json, "instructions"))
        store_instructions(item);
    tb_pool_free(tree_pool);
}

static void on_tools(void *unused, const tb_ipc_msg_t *msg) {
    if (msg->body.len > 0)
        store_tools(msg->body);
    if (msg->id == mcp.list_id)
        end_refresh(unused);
}

/* ---- Calls ---- */

static void finish_call(call_t *call, const tb_message_t *result) {
    tb_list_remove(&call->link);
    call->done(call->ctx, result);
    tb_timer_free(call->deadline);
    tb_buf_free(&call->request);
    free(call);
}

static void on_lost(void *ctx) {
    call_t *call = ctx;
    const char *cause = "The tool's result was lost. It may have run.";
    if (call->is_cancelled)
        cause = call->was_sent ? TB_MCP_CANCELLED_SENT : TB_MCP_CANCELLED_UNSENT;
    else if (!call->was_sent)
        cause = "The tool is unavailable, and did not run.";
    tb_block_t text = {TB_TEXT, .data = tb_str(cause)};
    finish_call(call,
                &(tb_message_t){TB_TOOL, .blocks = &text, .block_count = 1, .is_error = true});
}

static void send_call(call_t *call) {
    call->awaits_next_worker = mcp.is_worker_leaving;
    call->was_sent = mcp.worker && !call->awaits_next_worker;
    if (!call->was_sent && !call->awaits_next_worker)
        call->limit = 0;
    tb_timer_set(call->deadline, call->limit > 0 ? call->limit + TIMEOUT_MARGIN : 0);
    if (call->was_sent)
        tb_ipc_send(mcp.worker, &(tb_ipc_msg_t){TB_IPC_MCP_CALL, .id = call->id,
                                                .body = tb_buf_str(&call->request)});
}

void tb_mcp_link_call(const tb_tool_call_t *tool_call, tb_ms_t limit, tb_mcp_link_done_t *done,
                      void *ctx) {
    call_t *call = tb_alloc(sizeof *call);
    *call = (call_t){.id = ++mcp.last_id,
                     .done = done,
                     .limit = limit,
                     .ctx = ctx,
                     .deadline = tb_timer_new(on_lost, call)};
    tb_list_append(&mcp.calls, &call->link);
    TB_JSON_DOCUMENT (&call->request) {
        tb_json_add_raw(&call->request, "input", tool_call->input);
        tb_json_add_string(&call->request, "name", tool_call->name);
    }
    send_call(call);
}

/* The worker takes up no request from this one on. */
static void on_returned(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    mcp.is_worker_leaving = true;
    TB_LIST_EACH (link, &mcp.calls) {
        call_t *call = TB_OWNER(link, call_t, link);
        if (call->id >= msg->id)
            send_call(call);
    }
}

void tb_mcp_link_cancel_calls(void) {
    TB_LIST_EACH (link, &mcp.calls) {
        call_t *call = TB_OWNER(link, call_t, link);
        call->is_cancelled = true;
        call->limit = 0;
        tb_timer_set(call->deadline, call->was_sent && mcp.worker ? CANCEL_LIMIT : 0);
    }
    if (tb_list_first(&mcp.calls))
        tb_ipc_send(mcp.worker, &(tb_ipc_msg_t){.type = TB_IPC_MCP_CANCEL});
}

static void handle_result(call_t *call, tb_str_t body) {
    tb_pool_t *pool = tb_pool_new();
    tb_err_t err;
    tb_message_t result;
    const tb_json_t *json = tb_json_read(pool, body, &err);
    if (json && tb_message_get(&(tb_source_t){pool, json, &err}, &result))
        finish_call(call, &result);
    else
        on_lost(call);
    tb_pool_free(pool);
}

/* A call may wait in the mcp worker for an earlier one, so its time starts anew with each result.
 */
static void extend_deadlines(void) {
    TB_LIST_EACH (link, &mcp.calls) {
        call_t *call = TB_OWNER(link, call_t, link);
        if (call->limit > 0)
            tb_timer_set(call->deadline, call->limit + TIMEOUT_MARGIN);
    }
}

static void on_result(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    extend_deadlines();
    TB_LIST_EACH (link, &mcp.calls) {
        if (TB_OWNER(link, call_t, link)->id == msg->id) {
            handle_result(TB_OWNER(link, call_t, link), msg->body);
            return;
        }
    }
}

void tb_mcp_link_open(int fd) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_MCP_TOOLS] = {on_tools, .max_len = TB_MCP_REPLY_MAX},
        [TB_IPC_MCP_RESULT] = {on_result, .max_len = TB_MCP_REPLY_MAX},
        [TB_IPC_MCP_OUTDATED] = {.handle = on_outdated},
        [TB_IPC_MCP_RETURNED] = {.handle = on_returned},
    };
    tb_worker_link(&mcp.worker, fd, routes);
    mcp.is_worker_leaving = false;
    TB_LIST_EACH (link, &mcp.calls) {
        call_t *call = TB_OWNER(link, call_t, link);
        if (call->awaits_next_worker && call->limit > 0) {
            send_call(call);
        } else {
            call->limit = 0;
            tb_timer_set(call->deadline, 0);
        }
    }
    if (mcp.refreshed)
        request_list();
}
