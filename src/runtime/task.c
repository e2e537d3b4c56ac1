#include "runtime/task.h"

#include "core/crypto.h"
#include "core/log.h"

#include <inttypes.h>
#include <stdlib.h>

#define TASK_OF(each) TB_OWNER(each, tb_runtime_task_t, turn)

struct tb_runtime_task {
    const tb_runtime_task_conf_t *conf;
    tb_runtime_agents_t agents; /* As they were when the task started. */
    tb_buf_t *current_agent;
    tb_callback_t *ended;
    void *ctx;
    tb_pool_t *id_pool; /* Holds `id`, `conversation`, `reply_to` and `agents`. */
    tb_str_t id;        /* The message's id, or a random id if the message has none. */
    tb_str_t conversation, reply_to;
    tb_pool_t *pool; /* Holds the messages that the next turn sends. */
    tb_message_t message;
    tb_buf_t request_id;
    tb_pending_turn_t turn;
    tb_round_t *round;
    uint32_t rounds;
    /* The task has had an answer that was not a replay, so no earlier runtime process got
     * further with this message. */
    bool had_fresh_answer;
    bool has_message_id; /* Otherwise no other process has had its request ids. */
    bool is_cancelled;   /* Its next turn only finishes it. */
};

/* The first agent answers until the router picks one, and if the one that it picked is removed. */
static const tb_runtime_agent_t *agent_of(const tb_runtime_task_t *task) {
    const tb_runtime_agent_t *agent =
        tb_runtime_agents_find(&task->agents, tb_buf_str(task->current_agent));
    return agent ? agent : &task->agents.items[0];
}

static void on_failed(tb_pending_turn_t *turn, const tb_turn_error_t *error) {
    tb_log(TB_WARN, "a turn failed with error %" PRId32 ": %.*s", error->code,
           TB_FMT(error->message));
    TASK_OF(turn)->ended(TASK_OF(turn)->ctx);
}

/* Every turn carries its prompt and tools, so nothing depends on what the daemon remembers. The
 * daemon logs them only when they change. The request_id is built from the task's id and the
 * round, so a restarted runtime that gets the same message id sends the same request ids. */
static void send_turn(tb_runtime_task_t *task, const tb_runtime_agent_t *agent,
                      tb_request_t request,
                      void (*answered)(tb_pending_turn_t *turn, const tb_answer_t *answer)) {
    request.agent = agent->name;
    request.has_system = request.has_tools = true;
    request.system = agent->prompt;
    request.conversation = task->conversation;
    request.reply_to = task->reply_to;
    task->request_id.len = 0;
    tb_buf_add(&task->request_id, task->id);
    if (agent == task->agents.router) {
        tb_buf_puts(&task->request_id, "-router");
    } else {
        tb_buf_printf(&task->request_id, "-%" PRIu32, task->rounds);
        request.tools = (tb_tool_t *)task->conf->toolbox.tools;
        request.tool_count = task->conf->toolbox.count;
    }
    request.request_id = tb_buf_str(&task->request_id);
    task->turn = (tb_pending_turn_t){request, .answered = answered, .failed = on_failed};
    tb_runtime_client_send(&task->turn);
}

static bool is_out_of_rounds(const tb_runtime_task_t *task) {
    return task->rounds > task->conf->rounds_max;
}

static void on_results(void *ctx, tb_message_t *results, size_t count);

static void resume_round(void *ctx) {
    tb_round_resume(((tb_runtime_task_t *)ctx)->round);
}

static bool must_call_wait(void *task, size_t index) {
    return tb_runtime_client_await_earlier_calls(index, resume_round, task);
}

/* True if an earlier runtime process may have received this answer and run its tool calls. The
 * answer is then a replay. But if we sent the turn more than once, the replay may be of our own
 * earlier attempt; we assume so only if this task has already had a fresh answer. */
static bool may_be_already_handled(tb_runtime_task_t *task) {
    const tb_pending_turn_t *turn = &task->turn;
    task->had_fresh_answer |= turn->had_fresh_answer;
    return task->has_message_id && !turn->had_fresh_answer &&
           (turn->attempts == 1 || !task->had_fresh_answer);
}

/* Tool calls are not run after max_tokens: the daemon has ended the exchange, and a call's input
 * may be incomplete. */
static void on_answer(tb_pending_turn_t *turn, const tb_answer_t *answer) {
    tb_runtime_task_t *task = TASK_OF(turn);
    if (answer->stop == TB_MAX_TOKENS)
        tb_log(TB_WARN, "an answer was cut off%s; raise the model's max-tokens",
               answer->msg.call_count ? ", so its tool calls were not run" : "");
    const bool already_handled = may_be_already_handled(task);
    if (answer->stop != TB_TOOL_USE || (turn->request.finish && !already_handled)) {
        task->ended(task->ctx);
        return;
    }
    task->rounds++;
    if (already_handled) {
        on_results(task, NULL, 0);
        return;
    }
    const char *refusal = NULL;
    if (is_out_of_rounds(task)) {
        refusal = "Not run: the limit on rounds of tool calls was reached.";
        tb_log(TB_WARN, "stopping the model after %" PRIu32 " rounds; raise --max-iterations",
               task->conf->rounds_max);
    }
    tb_pool_free(task->pool);
    task->pool = tb_pool_new();
    task->round = tb_round_start(&task->conf->toolbox, task->pool, &answer->msg, refusal,
                                 must_call_wait, on_results, task);
}

static void on_cancel_logged(tb_pending_turn_t *turn, const tb_answer_t *answer) {
    (void)answer;
    TASK_OF(turn)->ended(TASK_OF(turn)->ctx);
}

static void on_results(void *ctx, tb_message_t *results, size_t count) {
    tb_runtime_task_t *task = ctx;
    task->round = NULL;
    tb_runtime_client_stop_awaiting(task);
    const tb_request_t request = {.messages = results,
                                  .message_count = count,
                                  .finish = task->is_cancelled || is_out_of_rounds(task)};
    send_turn(task, agent_of(task), request, task->is_cancelled ? on_cancel_logged : on_answer);
}

/* The router's turn has stored the message, so the chosen agent's turn sends no messages. */
static void on_routed(tb_pending_turn_t *turn, const tb_answer_t *answer) {
    tb_runtime_task_t *task = TASK_OF(turn);
    task->had_fresh_answer = turn->had_fresh_answer;
    tb_buf_t text = {0};
    for (size_t i = 0; i < answer->msg.block_count; i++)
        if (answer->msg.blocks[i].type == TB_TEXT)
            tb_buf_add(&text, answer->msg.blocks[i].data);
    const tb_runtime_agent_t *picked = tb_runtime_agents_find(&task->agents, tb_buf_str(&text));
    tb_buf_free(&text);
    if (picked) {
        task->current_agent->len = 0;
        tb_buf_add(task->current_agent, picked->name);
    } else {
        tb_log(TB_WARN,
               "the router named no agent, so \"%.*s\" answers; have its prompt ask for a name "
               "alone",
               TB_FMT(agent_of(task)->name));
    }
    send_turn(task, agent_of(task), (tb_request_t){0}, on_answer);
}

tb_runtime_task_t *tb_runtime_task_new(const tb_runtime_task_conf_t *conf, tb_buf_t *current_agent,
                                       const tb_delivery_t *delivery) {
    tb_runtime_task_t *task = tb_alloc(sizeof *task);
    *task =
        (tb_runtime_task_t){.conf = conf, .current_agent = current_agent, .pool = tb_pool_new()};
    const tb_id_t random = tb_random_id();
    task->id_pool = tb_pool_new();
    task->id = tb_pool_copy(task->id_pool, delivery->id.len ? delivery->id : tb_str(random.hex));
    task->conversation = tb_pool_copy(task->id_pool, delivery->conversation);
    task->message = tb_message_copy(task->pool, &delivery->msg);
    task->has_message_id = delivery->id.len > 0;
    if (task->has_message_id)
        tb_runtime_task_require_reply_to(task);
    return task;
}

void tb_runtime_task_start(tb_runtime_task_t *task, tb_callback_t *ended, void *ctx) {
    task->ended = ended;
    task->ctx = ctx;
    task->agents = tb_runtime_agents_reload(task->id_pool);
    const tb_request_t request = {.messages = &task->message, .message_count = 1};
    if (task->agents.router)
        send_turn(task, task->agents.router, request, on_routed);
    else
        send_turn(task, agent_of(task), request, on_answer);
}

/* A turn that is under way may not have been logged, so it is sent again as a `finish` turn. Its
 * request id keeps its messages from being doubled. */
bool tb_runtime_task_cancel(tb_runtime_task_t *task) {
    if (!task->ended || task->is_cancelled)
        return task->is_cancelled;
    task->is_cancelled = true;
    if (task->round) {
        tb_round_stop(task->round);
        return true;
    }
    tb_request_t request = task->turn.request;
    request.finish = true;
    tb_runtime_client_forget(&task->turn);
    task->turn = (tb_pending_turn_t){request, .answered = on_cancel_logged, .failed = on_failed};
    tb_runtime_client_send(&task->turn);
    return true;
}

bool tb_runtime_task_has_id(const tb_runtime_task_t *task, tb_str_t message_id) {
    return tb_str_eq(task->id, message_id);
}

void tb_runtime_task_repeat_turn(tb_runtime_task_t *task) {
    tb_runtime_client_repeat(&task->turn);
}

void tb_runtime_task_require_reply_to(tb_runtime_task_t *task) {
    task->turn.request.reply_to = task->reply_to = task->id;
}

void tb_runtime_task_free(tb_runtime_task_t *task) {
    tb_round_cancel(task->round);
    tb_runtime_client_stop_awaiting(task);
    tb_runtime_client_forget(&task->turn);
    tb_pool_free(task->pool);
    tb_pool_free(task->id_pool);
    tb_buf_free(&task->request_id);
    free(task);
}
