#include "sidecar/batch.h"

#include "sidecar/mcp_link.h"
#include "turn/tools.h"

#include <stdlib.h>

/* These results and one frame from the runtime must together fit in a request to the engine. */
#define RESULTS_MAX (48 * TB_MIB)
/* How long a drain waits for the runtime's calls, to run the remote calls behind them. */
#define DRAIN_WAIT (5 * TB_SECOND)

typedef struct {
    tb_message_t result; /* Until it has come, only call_id is set. */
    tb_tool_call_t call;
    enum { LOCAL, WAITING, RUNNING, UNLOGGED, LOGGING, LOGGED } state;
} slot_t;

static struct {
    tb_turns_t *turns;
    tb_pool_t *pool;
    slot_t *slots;
    size_t count, running, size;
    tb_ms_t limit;
    tb_timer_t *drain_wait;
    tb_agent_t logger; /* Of the turn that logs results. */
    bool is_logging;
    tb_callback_t *done;
    bool done_takes_results;
} batch;

void tb_batch_forget(void) {
    tb_turn_hang_up(&batch.logger);
    tb_timer_free(batch.drain_wait);
    batch.drain_wait = NULL;
    tb_pool_free(batch.pool);
    batch.pool = NULL;
    batch.count = batch.size = 0;
    if (batch.is_logging)
        tb_turns_release_drain(batch.turns);
    batch.is_logging = false;
}

static void fill(slot_t *slot, tb_message_t result) {
    result.role = TB_TOOL;
    result.call_id = slot->result.call_id;
    slot->result = tb_message_copy(batch.pool, &result);
    slot->state = UNLOGGED;
}

static void fill_error(slot_t *slot, const char *cause) {
    tb_block_t text = {TB_TEXT, .data = tb_str(cause)};
    fill(slot, (tb_message_t){.blocks = &text, .block_count = 1, .is_error = true});
}

/* ---- Logging results ---- */

static void go_on(bool may_log);

static void end_logging(bool is_logged) {
    for (slot_t *slot = batch.slots; slot < batch.slots + batch.count; slot++)
        if (slot->state == LOGGING)
            slot->state = is_logged ? LOGGED : UNLOGGED;
    batch.is_logging = false;
    go_on(is_logged);
    tb_turns_release_drain(batch.turns);
}

static void on_logger_refused(tb_agent_t *agent, tb_status_t status, const char *cause) {
    (void)agent, (void)status, (void)cause;
    end_logging(false);
}

static void on_logger_ended(tb_agent_t *agent, const tb_event_t *event) {
    (void)agent;
    end_logging(event->type == TB_EVENT_COMPLETE);
}

/* Returns false if there are none. */
static bool log_results(void) {
    tb_request_t request = {0};
    for (slot_t *slot = batch.slots; slot < batch.slots + batch.count; slot++) {
        if (slot->state != UNLOGGED)
            continue;
        if (!request.messages)
            request.messages = tb_alloc(batch.count * sizeof(tb_message_t));
        request.messages[request.message_count++] = slot->result;
        slot->state = LOGGING;
    }
    if (request.message_count == 0)
        return false;
    batch.is_logging = true;
    /* Or a drain would end with this turn, and lose the results that come in the meantime. */
    tb_turns_hold_drain(batch.turns);
    batch.logger = (tb_agent_t){.refuse = on_logger_refused, .event = on_logger_ended};
    tb_turn_open_results(batch.turns, &request, &batch.logger);
    free(request.messages);
    return true;
}

static void go_on(bool may_log) {
    if (batch.is_logging)
        return;
    tb_callback_t *done = batch.running == 0 ? batch.done : NULL;
    /* During a drain, the turn that is waiting will be refused. */
    const bool turn_takes_them =
        done && batch.done_takes_results && !tb_turns_are_draining(batch.turns);
    if (may_log && !turn_takes_them && log_results())
        return;
    if (done) {
        batch.done = NULL;
        done(NULL);
    }
}

/* ---- Running calls ---- */

static void on_result(void *slot, const tb_message_t *result) {
    if (batch.size + tb_message_size(result) <= RESULTS_MAX) {
        batch.size += tb_message_size(result);
        fill(slot, *result);
    } else {
        fill_error(slot, "The tool ran, but the results of this round are too large together.");
    }
    batch.running--;
    go_on(true);
    tb_turns_release_drain(batch.turns);
}

void tb_batch_continue(size_t ended) {
    for (size_t i = 0; i < batch.count; i++) {
        slot_t *slot = &batch.slots[i];
        if (slot->state == LOCAL && ended-- == 0)
            return;
        if (slot->state != WAITING)
            continue;
        slot->state = RUNNING;
        batch.running++;
        tb_mcp_link_call(&slot->call, batch.limit, on_result, slot);
    }
}

void tb_batch_skip_waiting(const char *cause) {
    size_t skipped = 0;
    for (size_t i = 0; i < batch.count; i++) {
        if (batch.slots[i].state == WAITING) {
            fill_error(&batch.slots[i], cause);
            skipped++;
        }
    }
    if (skipped > 0)
        go_on(true);
    for (; skipped > 0; skipped--)
        tb_turns_release_drain(batch.turns);
}

static void on_drain_wait_over(void *unused) {
    (void)unused;
    tb_batch_skip_waiting("Not run: the daemon was stopped before the earlier calls had ended.");
}

void tb_batch_drain(void) {
    if (batch.count == 0)
        return;
    batch.drain_wait = tb_timer_new(on_drain_wait_over, NULL);
    tb_timer_set(batch.drain_wait, DRAIN_WAIT);
}

void tb_batch_start(tb_turns_t *turns, const tb_message_t *answer, const tb_record_t *tools,
                    tb_ms_t limit, const char *refusal, bool keeps_order) {
    tb_batch_forget();
    batch.turns = turns;
    batch.limit = limit;
    batch.pool = tb_pool_new();
    const tb_message_t calls = tb_message_copy(
        batch.pool, &(tb_message_t){.calls = answer->calls, .call_count = answer->call_count});
    batch.slots = TB_NEW(batch.pool, slot_t, batch.count = answer->call_count);
    for (size_t i = 0; i < batch.count; i++) {
        slot_t *slot = &batch.slots[i];
        slot->call = calls.calls[i];
        slot->result.call_id = slot->call.id;
        if (tb_tools_has_agent_tool(tools, slot->call.name))
            continue;
        if (refusal) {
            fill_error(slot, refusal);
        } else {
            slot->state = WAITING;
            tb_turns_hold_drain(turns);
        }
    }
    tb_batch_continue(keeps_order ? 0 : SIZE_MAX);
}

bool tb_batch_is_busy(void) {
    return batch.running > 0 || batch.is_logging;
}

bool tb_batch_await(tb_callback_t *done, bool takes_results) {
    batch.done_takes_results = takes_results;
    const bool is_busy = tb_batch_is_busy();
    batch.done = is_busy ? done : NULL;
    return is_busy;
}

void tb_batch_stop_awaiting(void) {
    batch.done = NULL;
    if (batch.count > 0)
        go_on(true);
}

/* ---- The next turn ---- */

/* Returns the runtime's first unused result for the slot's call, and marks it in `taken`. */
static const tb_message_t *take_runtime_result(const tb_request_t *request, const slot_t *slot,
                                               bool *taken) {
    for (size_t i = 0; i < request->message_count; i++) {
        const tb_message_t *msg = &request->messages[i];
        if (!taken[i] && msg->role == TB_TOOL && tb_str_eq(msg->call_id, slot->result.call_id)) {
            taken[i] = true;
            return msg;
        }
    }
    return NULL;
}

void tb_batch_merge(tb_pool_t *pool, tb_request_t *request) {
    if (batch.count == 0)
        return;
    tb_message_t *messages = TB_NEW(pool, tb_message_t, batch.count + request->message_count);
    bool *taken = TB_NEW(pool, bool, request->message_count);
    size_t count = 0;
    for (const slot_t *slot = batch.slots; slot < batch.slots + batch.count; slot++) {
        const tb_message_t *result = slot->state == LOCAL
                                         ? take_runtime_result(request, slot, taken)
                                     : slot->state == UNLOGGED ? &slot->result
                                                               : NULL;
        if (result)
            messages[count++] = *result;
    }
    for (size_t i = 0; i < request->message_count; i++)
        if (!taken[i])
            messages[count++] = request->messages[i];
    request->messages = messages;
    request->message_count = count;
}
