#include "turn/holdback.h"

#include "core/buf.h"
#include "core/memory_account.h"
#include "core/utf8.h"
#include "history/limits.h"

#include <stdlib.h>

#define HELD_MAX (TB_REQUEST_MAX + TB_ANSWER_MAX) /* More than the Job lets a whole body be. */
#define NOWHERE SIZE_MAX

typedef struct {
    tb_buf_t id, name, input;
    bool is_closed, is_logged;
} call_t;

struct tb_holdback {
    void (*release)(void *ctx, tb_str_t bytes);
    void *ctx;
    call_t *calls;
    size_t call_count, call_capacity;

    tb_buf_t held;
    tb_memory_share_t memory;
    /* Where in `held` the bytes begin that wait for each thing, or NOWHERE. */
    size_t waits_for_unlogged_calls, waits_for_sync, waits_for_ending;
};

tb_holdback_t *tb_holdback_new(tb_str_t client, void (*release)(void *ctx, tb_str_t bytes),
                               void *ctx) {
    tb_holdback_t *holdback = tb_alloc(sizeof *holdback);
    *holdback = (tb_holdback_t){.release = release,
                                .ctx = ctx,
                                .memory.use = TB_MEMORY_ANSWERS,
                                .waits_for_unlogged_calls = NOWHERE,
                                .waits_for_sync = NOWHERE,
                                .waits_for_ending = NOWHERE};
    tb_memory_set_client(&holdback->memory, client);
    return holdback;
}

void tb_holdback_free(tb_holdback_t *holdback) {
    for (size_t i = 0; i < holdback->call_count; i++) {
        tb_buf_free(&holdback->calls[i].id);
        tb_buf_free(&holdback->calls[i].name);
        tb_buf_free(&holdback->calls[i].input);
    }
    free(holdback->calls);
    tb_buf_free(&holdback->held);
    tb_memory_set(&holdback->memory, 0);
    free(holdback);
}

/* ---- Bytes ---- */

static size_t least(size_t a, size_t b) {
    return a < b ? a : b;
}

static size_t first_waiting_byte(const tb_holdback_t *holdback) {
    return least(least(holdback->waits_for_unlogged_calls, holdback->waits_for_sync),
                 holdback->waits_for_ending);
}

static void move_back(size_t *place, size_t count) {
    if (*place != NOWHERE)
        *place -= count;
}

static void release_what_is_free(tb_holdback_t *holdback) {
    const size_t count = least(first_waiting_byte(holdback), holdback->held.len);
    if (count > 0) {
        holdback->release(holdback->ctx, (tb_str_t){holdback->held.data, count});
        tb_buf_consume(&holdback->held, count);
        move_back(&holdback->waits_for_unlogged_calls, count);
        move_back(&holdback->waits_for_sync, count);
        move_back(&holdback->waits_for_ending, count);
    }
    tb_memory_set(&holdback->memory, holdback->held.len);
}

static void wait_from_here(const tb_holdback_t *holdback, size_t *place) {
    *place = least(*place, holdback->held.len);
}

/* ---- Calls ---- */

/* Returns whether `field` has changed. */
static bool replace(tb_buf_t *field, tb_str_t text) {
    if (tb_str_eq(tb_buf_str(field), text))
        return false;
    field->len = 0;
    tb_buf_add(field, text);
    return true;
}

/* A call that changes after it was logged is logged again. */
static void add_part(call_t *call, const tb_call_part_t *part) {
    bool has_changed = part->id.len > 0 && replace(&call->id, tb_utf8_cut(part->id, TB_LABEL_MAX));
    has_changed |=
        part->name.len > 0 && replace(&call->name, tb_utf8_cut(part->name, TB_LABEL_MAX));
    if (part->replaces) {
        has_changed |= replace(&call->input, part->input);
    } else {
        has_changed |= part->input.len > 0;
        tb_buf_add(&call->input, part->input);
    }
    call->is_closed |= part->is_closed;
    call->is_logged &= !has_changed;
}

static call_t *find_or_add_call(tb_holdback_t *holdback, size_t index) {
    if (index > holdback->call_count || index >= TB_CALLS_MAX)
        return NULL;
    if (index == holdback->call_count) {
        holdback->calls =
            tb_grow(holdback->calls, index, &holdback->call_capacity, sizeof *holdback->calls);
        holdback->calls[holdback->call_count++] = (call_t){0};
    }
    return &holdback->calls[index];
}

static bool is_due(const call_t *call) {
    return call->is_closed && !call->is_logged;
}

static bool add_calls(tb_holdback_t *holdback, const tb_relay_data_t *data, bool *has_due_call,
                      tb_err_t *err) {
    for (size_t i = 0; i < data->call_count; i++) {
        call_t *call = find_or_add_call(holdback, data->calls[i].index);
        if (!call)
            return tb_fail(err,
                           "the Job numbered a tool call wrongly, or the answer has more than the "
                           "limit of %d; see that Job's log",
                           TB_CALLS_MAX);
        add_part(call, &data->calls[i]);
        *has_due_call |= is_due(call);
    }
    return true;
}

static tb_streamed_calls_t list_calls(const tb_holdback_t *holdback, tb_pool_t *pool,
                                      bool lists_only_due) {
    tb_streamed_calls_t list = {.items = TB_NEW(pool, tb_tool_call_t, holdback->call_count),
                                .is_logged = TB_NEW(pool, bool, holdback->call_count)};
    for (size_t i = 0; i < holdback->call_count; i++) {
        const call_t *call = &holdback->calls[i];
        if (lists_only_due && !is_due(call))
            continue;
        list.is_logged[list.count] = call->is_logged;
        list.items[list.count++] =
            (tb_tool_call_t){tb_utf8_repair(pool, tb_buf_str(&call->id)),
                             tb_utf8_repair(pool, tb_buf_str(&call->name)),
                             .input = tb_utf8_repair(pool, tb_buf_str(&call->input))};
    }
    return list;
}

/* ---- What the turn does ---- */

bool tb_holdback_add(tb_holdback_t *holdback, const tb_relay_data_t *data, tb_err_t *err) {
    bool has_due_call = false;
    if (!add_calls(holdback, data, &has_due_call, err))
        return false;
    tb_buf_t *held = &holdback->held;
    if (held->len + data->at_once.len + data->after_calls.len + data->after_ending.len > HELD_MAX)
        return tb_fail(err, "more than %zu MiB of the response wait for the log; ask for less",
                       HELD_MAX / TB_MIB);
    if (first_waiting_byte(holdback) != NOWHERE)
        tb_buf_add(held, data->at_once);
    else if (data->at_once.len > 0)
        holdback->release(holdback->ctx, data->at_once);
    if (has_due_call)
        wait_from_here(holdback, &holdback->waits_for_unlogged_calls);
    tb_buf_add(held, data->after_calls);
    if (data->after_ending.len > 0)
        wait_from_here(holdback, &holdback->waits_for_ending);
    tb_buf_add(held, data->after_ending);
    release_what_is_free(holdback);
    return true;
}

/* Calls whose bytes wait for the ending anyway are logged with it. */
bool tb_holdback_awaits_calls(const tb_holdback_t *holdback) {
    return holdback->waits_for_unlogged_calls < holdback->waits_for_ending;
}

tb_streamed_calls_t tb_holdback_take_closed_calls(tb_holdback_t *holdback, tb_pool_t *pool) {
    const tb_streamed_calls_t due = list_calls(holdback, pool, true);
    for (size_t i = 0; i < holdback->call_count; i++)
        holdback->calls[i].is_logged |= holdback->calls[i].is_closed;
    holdback->waits_for_sync = holdback->waits_for_unlogged_calls;
    holdback->waits_for_unlogged_calls = NOWHERE;
    return due;
}

void tb_holdback_calls_synced(tb_holdback_t *holdback) {
    holdback->waits_for_sync = NOWHERE;
    release_what_is_free(holdback);
}

tb_streamed_calls_t tb_holdback_all_calls(const tb_holdback_t *holdback, tb_pool_t *pool) {
    return list_calls(holdback, pool, false);
}

void tb_holdback_ending_synced(tb_holdback_t *holdback) {
    holdback->waits_for_unlogged_calls = holdback->waits_for_ending = NOWHERE;
    release_what_is_free(holdback);
}
