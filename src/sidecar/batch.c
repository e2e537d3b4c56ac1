#include "sidecar/batch.h"

#include "sidecar/mcp_link.h"
#include "turn/tools.h"

/* These results and one frame from the runtime must together fit in a request to the engine. */
#define RESULTS_MAX (48 * TB_MIB)

typedef struct {
    tb_message_t result; /* For a call that is not remote, only call_id is set. */
    bool is_remote;
} slot_t;

static struct {
    tb_pool_t *pool;
    slot_t *slots;
    size_t count, running, size;
    tb_callback_t *done;
} batch;

void tb_batch_forget(void) {
    tb_pool_free(batch.pool);
    batch.pool = NULL;
    batch.count = batch.size = 0;
}

static void fill(slot_t *slot, tb_message_t result) {
    result.role = TB_TOOL;
    result.call_id = slot->result.call_id;
    slot->result = tb_message_copy(batch.pool, &result);
}

static void fill_error(slot_t *slot, const char *cause) {
    tb_block_t text = {TB_TEXT, .data = tb_str(cause)};
    fill(slot, (tb_message_t){.blocks = &text, .block_count = 1, .is_error = true});
}

static void on_result(void *slot, const tb_message_t *result) {
    if (batch.size + tb_message_size(result) <= RESULTS_MAX) {
        batch.size += tb_message_size(result);
        fill(slot, *result);
    } else {
        fill_error(slot, "The tool ran, but the results of this round are too large together.");
    }
    tb_callback_t *done = batch.done;
    if (--batch.running > 0 || !done)
        return;
    batch.done = NULL;
    done(NULL);
}

void tb_batch_start(const tb_message_t *answer, const tb_record_t *tools, tb_ms_t limit,
                    const char *refusal) {
    tb_batch_forget();
    batch.pool = tb_pool_new();
    batch.slots = TB_NEW(batch.pool, slot_t, batch.count = answer->call_count);
    for (size_t i = 0; i < batch.count; i++) {
        slot_t *slot = &batch.slots[i];
        slot->result.call_id = tb_pool_copy(batch.pool, answer->calls[i].id);
        slot->is_remote = !tb_tools_has_agent_tool(tools, answer->calls[i].name);
        if (slot->is_remote && refusal) {
            fill_error(slot, refusal);
        } else if (slot->is_remote) {
            batch.running++;
            tb_mcp_link_call(&answer->calls[i], limit, on_result, slot);
        }
    }
}

bool tb_batch_await(tb_callback_t *done) {
    batch.done = batch.running > 0 ? done : NULL;
    return batch.running > 0;
}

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
        const tb_message_t *result =
            slot->is_remote ? &slot->result : take_runtime_result(request, slot, taken);
        if (result)
            messages[count++] = *result;
    }
    for (size_t i = 0; i < request->message_count; i++)
        if (!taken[i])
            messages[count++] = request->messages[i];
    request->messages = messages;
    request->message_count = count;
}
