#include "provider/chat_calls.h"

#include "core/utf8.h"
#include "history/limits.h"

struct tb_chat_call {
    tb_chat_call_t *prev, *next;
    tb_partial_call_t *partial;
    uint64_t index;
    tb_str_t id, name; /* As the server gave them. */
    bool has_changing_id;
    tb_buf_t *extra_content;
};

typedef struct {
    bool has_index;
    uint64_t index;
    tb_str_t id, name;
    tb_str_t input; /* Without white space at its ends. */
    bool is_custom; /* The input is free text. */
    size_t place;
} fragment_t;

/* The latest call that agrees with the fragment in what is asked for, where the fragment has it. */
static tb_chat_call_t *find_latest(const tb_chat_calls_t *calls, const fragment_t *fragment,
                                   bool by_index, bool by_id) {
    tb_chat_call_t *call = calls->last;
    while (call && ((by_index && fragment->has_index && call->index != fragment->index) ||
                    (by_id && fragment->id.len > 0 && !tb_str_eq(call->id, fragment->id))))
        call = call->prev;
    return call;
}

/* Whether a fragment with an id that is new at the call's index still belongs to the call. */
static bool continues_under_new_id(const tb_chat_call_t *call, const fragment_t *fragment) {
    const bool is_open = !tb_partial_call_is_closed(call->partial);
    if (fragment->name.len == 0)
        return is_open || fragment->input.len > 0;
    if (!is_open || call->name.len == 0)
        return is_open;
    if (!tb_str_eq(call->name, fragment->name) || fragment->is_custom || fragment->place > 0)
        return false;
    if (tb_partial_call_has_input(call->partial))
        return call->has_changing_id ||
               (fragment->input.len > 0 && !tb_str_starts(fragment->input, "{"));
    /* The call has no arguments yet. Whole ones are those of a server that sends calls whole. */
    tb_str_t input = fragment->input;
    return input.len > 0 && !tb_str_take_end(&input, "}");
}

/* Whether a fragment with an index that is new still belongs to the call. */
static bool continues_at_new_index(const tb_chat_call_t *call, const fragment_t *fragment) {
    if (tb_partial_call_is_closed(call->partial) || fragment->input.len == 0)
        return false;
    if (fragment->name.len == 0)
        return true;
    return tb_str_eq(call->name, fragment->name) && tb_partial_call_has_input(call->partial) &&
           !tb_str_starts(fragment->input, "{");
}

/* Takes a name that differs from the call's for more of that name, if it can be. The names of the
 * request's tools decide where they can. */
static bool extend_name(tb_translation_t *tr, tb_chat_call_t *call, const fragment_t *fragment) {
    const size_t len = call->name.len;
    if (tb_builder_observes(tr->builder) || tb_partial_call_has_input(call->partial) ||
        len + fragment->name.len > TB_LABEL_MAX)
        return false;
    const bool repeats_start =
        fragment->name.len > len && tb_str_eq(call->name, (tb_str_t){fragment->name.ptr, len});
    const tb_str_t name = tb_pool_printf(tr->pool, "%.*s%.*s", repeats_start ? 0 : (int)len,
                                         call->name.ptr, TB_FMT(fragment->name));
    const bool is_surely_this_call = fragment->has_index || fragment->id.len > 0;
    if (!tb_builder_has_longer_tool(tr->builder, name) && !tb_builder_has_tool(tr->builder, name) &&
        (tb_builder_has_tool(tr->builder, call->name) || !is_surely_this_call))
        return false;
    call->name = name;
    tb_builder_rename(tr->builder, call->partial, name);
    return true;
}

/* Whether a fragment with the call's index and id belongs to the call. */
static bool continues(tb_translation_t *tr, tb_chat_call_t *call, const fragment_t *fragment) {
    if (fragment->name.len == 0 || call->name.len == 0)
        return true;
    if (!tb_str_eq(call->name, fragment->name))
        return extend_name(tr, call, fragment);
    /* The log of a relayed turn keeps every call, so an empty repeat must not become one there. */
    return !tb_partial_call_is_closed(call->partial) ||
           (tb_builder_observes(tr->builder) && fragment->input.len == 0);
}

/* NULL if the fragment starts a new call. */
static tb_chat_call_t *find_call(tb_translation_t *tr, const tb_chat_calls_t *calls,
                                 const fragment_t *fragment) {
    tb_chat_call_t *call = find_latest(calls, fragment, true, true);
    if (call)
        return continues(tr, call, fragment) ? call : NULL;
    call = find_latest(calls, fragment, true, false);
    if (call && continues_under_new_id(call, fragment)) {
        call->has_changing_id = true;
        return call;
    }
    /* Clients go by the index, and the log of a relayed turn shows what they see. */
    if (call || tb_builder_observes(tr->builder))
        return NULL;
    call = find_latest(calls, fragment, false, true);
    return call && continues_at_new_index(call, fragment) ? call : NULL;
}

static tb_chat_call_t *add_call(tb_translation_t *tr, tb_chat_calls_t *calls,
                                const fragment_t *fragment) {
    /* Some clients now take the call before this one as whole, though more of it may come. */
    if (calls->last && !tb_partial_call_is_closed(calls->last->partial))
        tb_builder_hold(tr->builder);
    tb_chat_call_t *call = TB_NEW(tr->pool, tb_chat_call_t, 1);
    *call = (tb_chat_call_t){
        .prev = calls->last,
        .partial = tb_builder_call(tr->builder, fragment->id,
                                   fragment->has_index ? fragment->index : fragment->place),
        .index = fragment->index,
        .id = tb_pool_copy(tr->pool, tb_utf8_cut(fragment->id, TB_LABEL_MAX)),
        .extra_content = tb_builder_buffer(tr->builder),
    };
    *(calls->last ? &calls->last->next : &calls->first) = call;
    return calls->last = call;
}

/* A custom tool's call has "custom" in place of "function", and the older "function_call" has its
 * name and arguments in itself. */
static const tb_json_t *function_of(const tb_json_t *item) {
    const tb_json_t *function = tb_json_get_given(item, "function");
    if (!function)
        function = tb_json_get_given(item, "custom");
    return function ? function : item;
}

void tb_chat_calls_read(tb_translation_t *tr, tb_chat_calls_t *calls, const tb_json_t *item,
                        size_t place) {
    const tb_json_t *function = function_of(item);
    const bool is_custom = function == tb_json_get_given(item, "custom");
    const tb_json_t *arguments = tb_json_get_given(function, is_custom ? "input" : "arguments");
    const bool is_string = tb_json_is(arguments, TB_JSON_STRING);
    const fragment_t fragment = {
        .has_index = tb_json_is(tb_json_get(item, "index"), TB_JSON_NUMBER),
        .index = tb_json_get_count(item, "index"),
        .id = tb_json_get_string(item, "id"),
        .name = tb_json_get_string(function, "name"),
        .input = tb_str_trim(is_string ? arguments->string : tb_json_span(arguments)),
        .is_custom = is_custom,
        .place = place,
    };
    tb_chat_call_t *call = find_call(tr, calls, &fragment);
    if (!call)
        call = add_call(tr, calls, &fragment);
    if (is_custom)
        tb_partial_call_takes_text(call->partial);
    if (call->name.len == 0 && fragment.name.len > 0)
        call->name = tb_pool_copy(tr->pool, fragment.name);
    tb_builder_name(tr->builder, call->partial, fragment.name);
    if (is_string)
        tb_builder_input_delta(tr->builder, call->partial, arguments);
    else
        tb_builder_input(tr->builder, call->partial, tb_utf8_repair(tr->pool, fragment.input));
    const tb_json_t *extra_content = tb_json_get(item, "extra_content");
    if (call->extra_content->len == 0 && tb_json_is(extra_content, TB_JSON_OBJECT)) {
        tb_builder_keep(tr->builder, call->extra_content, extra_content->span);
        calls->has_extra_content = true;
    }
}

void tb_chat_calls_put_state(tb_buf_t *out, const tb_chat_calls_t *calls) {
    if (!calls->has_extra_content)
        return;
    TB_JSON_IN_ARRAY (out, "extra_content") {
        for (const tb_chat_call_t *call = calls->first; call; call = call->next) {
            const tb_str_t extra = tb_buf_str(call->extra_content);
            if (!tb_partial_call_is_dropped(call->partial))
                tb_json_add_raw(out, NULL, extra.len > 0 ? extra : TB_STR("null"));
        }
    }
}
