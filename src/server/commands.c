#include "server/commands.h"

#include "core/utf8.h"
#include "process/worker.h"
#include "sidecar/runtime_peer.h"
#include "store/pause_client.h"

#include <stdlib.h>

typedef struct {
    tb_engine_t *engine;
    tb_cancel_waiter_t waiter; /* The running task is cancelled first. */
    tb_agent_t agent;
    tb_link_t link;
    uint64_t id;
    tb_buf_t conversation; /* Ends with a NUL. */
} reset_t;

static tb_list_t resets = {{&resets.ends, &resets.ends}};

void tb_command_status(const tb_server_state_t *server_state, uint64_t id, bool lists_turns) {
    tb_buf_t json = {0};
    tb_stats_put_json(&json, server_state, lists_turns);
    tb_worker_send_to_master(&(tb_ipc_msg_t){TB_IPC_DONE, .id = id, .body = tb_buf_str(&json)});
    tb_buf_free(&json);
}

static void forget(reset_t *reset) {
    tb_cancel_waiter_leave(&reset->waiter);
    tb_list_remove(&reset->link);
    tb_buf_free(&reset->conversation);
    free(reset);
}

static void answer(reset_t *reset, tb_ipc_type_t type, tb_str_t cause) {
    tb_worker_send_to_master(
        &(tb_ipc_msg_t){type, .id = reset->id, .body = tb_utf8_cut(cause, sizeof(tb_err_t))});
    forget(reset);
}

static void on_refused(tb_agent_t *agent, tb_status_t status, const char *cause) {
    (void)status;
    answer(TB_OWNER(agent, reset_t, agent), TB_IPC_REFUSED, tb_str(cause));
}

/* A reset streams nothing, so its only event is its last. */
static void on_ended(tb_agent_t *agent, const tb_event_t *event) {
    reset_t *reset = TB_OWNER(agent, reset_t, agent);
    if (event->type == TB_EVENT_ERROR) {
        answer(reset, TB_IPC_REFUSED, event->error.message);
        return;
    }
    tb_log(TB_INFO, "conversation \"%s\": reset by the operator", reset->conversation.data);
    answer(reset, TB_IPC_DONE, TB_STR(""));
}

/* If the cancel could not be logged, the reset will fail too, and say why. */
static void on_task_cancelled(tb_cancel_waiter_t *waiter, bool was_running, const char *failure) {
    (void)was_running, (void)failure;
    reset_t *reset = TB_OWNER(waiter, reset_t, waiter);
    tb_turn_open_reset(tb_engine_turns(reset->engine), tb_buf_str(&reset->conversation),
                       &reset->agent);
}

static bool is_runtimes(const tb_engine_t *engine, tb_str_t conversation) {
    return tb_engine_conf(engine)->mode == TB_MODE_SIDECAR &&
           tb_str_is(conversation, TB_DEFAULT_CONVERSATION);
}

void tb_command_reset(tb_engine_t *engine, uint64_t id, tb_str_t conversation) {
    reset_t *reset = tb_alloc(sizeof *reset);
    *reset = (reset_t){engine, .waiter.done = on_task_cancelled,
                       .agent = {.refuse = on_refused, .event = on_ended}, .id = id};
    tb_buf_printf(&reset->conversation, "%.*s", TB_FMT(conversation));
    tb_list_append(&resets, &reset->link);
    if (is_runtimes(engine, conversation))
        tb_runtime_peer_cancel(engine, &reset->waiter);
    else
        tb_inbox_proxy_cancel_delivered(tb_engine_inbox_proxy(engine), reset->conversation.data,
                                        &reset->waiter);
}

void tb_command_erase(tb_engine_t *engine, uint64_t id, tb_str_t conversation) {
    char name[TB_CONVERSATION_SIZE];
    tb_str_copy(name, sizeof name, conversation);
    tb_err_t err = {"no conversation can have that name"};
    if (!tb_conversation_id_valid(conversation) ||
        !tb_erasures_add(tb_engine_erasures(engine), name, id, &err))
        tb_command_erased(id, tb_str(err.text));
    else if (is_runtimes(engine, conversation))
        tb_runtime_peer_cancel(engine, NULL); /* Also stops the MCP calls, and tells the runtime. */
}

void tb_command_erased(uint64_t id, tb_str_t failure) {
    tb_worker_send_to_master(
        &(tb_ipc_msg_t){failure.len > 0 ? TB_IPC_REFUSED : TB_IPC_DONE, .id = id, .body = failure});
}

/* A client that has been removed may still have a stored pause to end. */
void tb_command_client(tb_engine_t *engine, uint64_t id, const tb_client_command_t *command) {
    const tb_str_t name = tb_client_command_name(command);
    const char *cause = NULL;
    if (command->action != TB_CLIENT_PAUSE && command->action != TB_CLIENT_RESUME)
        cause = "the controller does not know this command; use the version that it runs";
    else if (!tb_conf_client(tb_engine_conf(engine), name) &&
             !tb_pauses_has(tb_engine_pauses(engine), name))
        cause = "no client has that name; \"tightbeam status\" lists them";
    if (cause)
        tb_worker_send_to_master(&(tb_ipc_msg_t){TB_IPC_REFUSED, .id = id, .body = tb_str(cause)});
    else
        tb_pause_client_write(id, command);
}

void tb_command_pause_stored(const tb_engine_t *engine, uint64_t id, tb_str_t name,
                             tb_str_t failure) {
    const tb_client_conf_t *client = tb_conf_client(tb_engine_conf(engine), name);
    tb_err_t text;
    if (failure.len > 0 && tb_conf_has_database(tb_engine_conf(engine)))
        tb_err_set(&text,
                   "%.*s; the other replicas may not have got this change, and this one will "
                   "forget it, so run this again once that is corrected",
                   TB_FMT(failure));
    else if (failure.len > 0)
        tb_err_set(
            &text,
            "%.*s; the change holds only until a restart, so check the volume and run this again",
            TB_FMT(failure));
    else if (tb_pauses_has(tb_engine_pauses(engine), name))
        tb_err_set(&text, "client \"%.*s\" is paused", TB_FMT(name));
    else if (client && client->paused)
        tb_err_set(&text,
                   "client \"%.*s\" is still paused by its setting \"paused\"; remove that too",
                   TB_FMT(name));
    else
        tb_err_set(&text, "client \"%.*s\" is no longer paused", TB_FMT(name));
    tb_log(failure.len > 0 ? TB_ERROR : TB_INFO, "%s", text.text);
    const bool is_done = failure.len == 0 && (tb_pauses_has(tb_engine_pauses(engine), name) ||
                                              !client || !client->paused);
    tb_worker_send_to_master(&(tb_ipc_msg_t){is_done ? TB_IPC_DONE : TB_IPC_REFUSED, .id = id,
                                             .body = tb_str(text.text)});
}

void tb_command_cancel(uint64_t id) {
    TB_LIST_EACH (link, &resets) {
        reset_t *reset = TB_OWNER(link, reset_t, link);
        if (reset->id != id)
            continue;
        tb_log(TB_INFO, "conversation \"%s\": nobody waits for its reset any more",
               reset->conversation.data);
        tb_turn_hang_up(&reset->agent);
        forget(reset);
        return;
    }
}
