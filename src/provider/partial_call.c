#include "provider/partial_call.h"

#include "core/utf8.h"
#include "history/invalid_call.h"
#include "json/json.h"

#define QUOTED_MAX (2 * TB_KIB) /* Of arguments that cannot be read. */

static tb_str_t text_of(const tb_partial_call_t *call) {
    return tb_str_trim(tb_buf_str(&call->args.text));
}

static bool have_ids(const tb_partial_call_t *a, const tb_partial_call_t *b) {
    return a->given_id.len > 0 && b->given_id.len > 0;
}

/* This is not enough to make them one call, since some servers give all calls one id or index. */
static bool have_one_identity(const tb_partial_call_t *a, const tb_partial_call_t *b) {
    return (b->call.name.len == 0 || tb_str_eq(a->call.name, b->call.name)) &&
           (have_ids(a, b) ? tb_str_eq(a->given_id, b->given_id) : a->position == b->position);
}

bool tb_partial_call_may_repeat(const tb_partial_call_t *first, const tb_partial_call_t *call) {
    while (first != call && !have_one_identity(first, call))
        first = first->next;
    return first != call;
}

/* Whether `part` says nothing that `whole` does not say too. */
static bool is_part_of(const tb_partial_call_t *part, const tb_partial_call_t *whole) {
    const tb_str_t start = text_of(part), text = text_of(whole);
    if (have_ids(part, whole) && tb_arguments_are_empty(&part->args))
        return true;
    return start.len <= text.len && tb_str_eq(start, (tb_str_t){text.ptr, start.len});
}

static tb_str_t fingerprint_of(tb_pool_t *pool, tb_partial_call_t *call) {
    if (call->fingerprint.len == 0)
        call->fingerprint = tb_arguments_fingerprint(pool, call->call.input);
    return call->fingerprint;
}

/* Returns true if the two are one call. `earlier` then has the fuller arguments. */
static bool merge(tb_pool_t *pool, tb_partial_call_t *earlier, tb_partial_call_t *later) {
    if (earlier->is_dropped || !have_one_identity(earlier, later))
        return false;
    if (is_part_of(later, earlier))
        return true;
    const bool only_one_has_id = (earlier->given_id.len > 0) != (later->given_id.len > 0);
    if (only_one_has_id || !is_part_of(earlier, later))
        return earlier->fault.len + later->fault.len == 0 &&
               tb_str_eq(fingerprint_of(pool, earlier), fingerprint_of(pool, later));
    tb_arguments_replace(&earlier->args, tb_buf_str(&later->args.text));
    earlier->call.input = later->call.input;
    earlier->fault = later->fault;
    earlier->fingerprint = later->fingerprint;
    return true;
}

void tb_partial_calls_read(tb_pool_t *pool, tb_partial_call_t *first, bool cut_short) {
    for (tb_partial_call_t *call = first; call; call = call->next) {
        if (!cut_short)
            tb_arguments_end(&call->args);
        tb_err_t err;
        if (!tb_arguments_read(pool, text_of(call), &call->call.input, &err))
            call->fault = tb_pool_copy(pool, tb_str(err.text));
        call->is_dropped = call->call.name.len == 0 && text_of(call).len == 0;
        for (tb_partial_call_t *earlier = first; earlier != call && !call->is_dropped;
             earlier = earlier->next)
            call->is_dropped = merge(pool, earlier, call);
    }
}

void tb_partial_call_invalidate(tb_pool_t *pool, tb_partial_call_t *call, tb_str_t error) {
    tb_buf_t input = {0};
    TB_JSON_DOCUMENT (&input) {
        tb_json_add_string(&input, "error", error);
        tb_json_add_cstring(&input, "advice", TB_INVALID_CALL_ADVICE);
        tb_json_add_optional(&input, "start_of_arguments", tb_utf8_cut(text_of(call), QUOTED_MAX));
    }
    call->call.name = TB_STR(TB_INVALID_CALL);
    call->call.input = tb_pool_copy(pool, tb_buf_str(&input));
    tb_buf_free(&input);
}

void tb_partial_call_takes_text(tb_partial_call_t *call) {
    call->takes_text = true;
}

bool tb_partial_call_is_closed(const tb_partial_call_t *call) {
    return call->closed;
}

bool tb_partial_call_has_input(const tb_partial_call_t *call) {
    return call->args.text.len > 0;
}

bool tb_partial_call_is_dropped(const tb_partial_call_t *call) {
    return call->is_dropped;
}
