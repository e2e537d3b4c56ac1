#include "provider/responses_state.h"

#include "history/limits.h"
#include "provider/encode.h"

#define ITEMS_MAX (TB_BLOCKS_MAX + TB_CALLS_MAX)

struct tb_kept_item {
    tb_kept_item_t *next;
    tb_buf_t *json;
    bool is_reasoning;
    const tb_partial_call_t *call;
};

/* Frees `json`. */
static void keep(tb_translation_t *tr, tb_responses_state_t *state, tb_kept_item_t item,
                 tb_buf_t *json) {
    if (++state->count > ITEMS_MAX)
        tb_builder_over_limit(tr->builder, "the answer has more items than the limit of %d",
                              ITEMS_MAX);
    tb_kept_item_t *kept = TB_NEW(tr->pool, tb_kept_item_t, 1);
    *kept = item;
    kept->json = tb_builder_buffer(tr->builder);
    tb_builder_keep(tr->builder, kept->json, tb_buf_str(json));
    tb_buf_free(json);
    *(state->last ? &state->last->next : &state->first) = kept;
    state->last = kept;
}

/* OpenAI refuses a "status" in reasoning that is sent back, and wants a summary, if only []. */
void tb_responses_keep_reasoning(tb_translation_t *tr, tb_responses_state_t *state,
                                 const tb_json_t *item) {
    state->follows_reasoning = tb_json_get_string(item, "encrypted_content").len > 0;
    if (!state->follows_reasoning)
        return;
    state->is_needed = true;
    tb_buf_t json = {0};
    TB_JSON_DOCUMENT (&json) {
        TB_JSON_EACH_MEMBER (member, item)
            if (member->type != TB_JSON_NULL && !tb_str_is(member->key, "status"))
                tb_json_add_member(&json, member);
        if (!tb_json_get_given(item, "summary"))
            tb_json_add_raw(&json, "summary", TB_STR("[]"));
    }
    keep(tr, state, (tb_kept_item_t){.is_reasoning = true}, &json);
}

static void put_type_and_id(tb_buf_t *out, const tb_responses_state_t *state, const char *type,
                            const tb_json_t *item) {
    tb_json_add_cstring(out, "type", type);
    if (state->follows_reasoning)
        tb_json_add_optional(out, "id", tb_json_get_string(item, "id"));
}

void tb_responses_keep_message(tb_translation_t *tr, tb_responses_state_t *state,
                               const tb_json_t *item, size_t text_bytes) {
    const tb_str_t phase = tb_json_get_string(item, "phase");
    state->is_needed |= phase.len > 0;
    tb_buf_t json = {0};
    TB_JSON_DOCUMENT (&json) {
        put_type_and_id(&json, state, "message", item);
        tb_json_add_optional(&json, "phase", phase);
        tb_json_add_uint(&json, "bytes", text_bytes);
    }
    keep(tr, state, (tb_kept_item_t){0}, &json);
}

void tb_responses_keep_call(tb_translation_t *tr, tb_responses_state_t *state,
                            const tb_json_t *item, const tb_partial_call_t *call) {
    for (const tb_kept_item_t *kept = state->first; kept; kept = kept->next)
        if (kept->call == call)
            return;
    tb_buf_t json = {0};
    TB_JSON_DOCUMENT (&json)
        put_type_and_id(&json, state, "function_call", item);
    keep(tr, state, (tb_kept_item_t){.call = call}, &json);
}

/* Reasoning is left out if the item that it leads to is, or if it leads to none. */
static void put_items(tb_buf_t *out, const tb_responses_state_t *state) {
    size_t end = out->len;
    for (const tb_kept_item_t *item = state->first; item; item = item->next) {
        if (item->call && tb_partial_call_is_dropped(item->call))
            out->len = end;
        else
            tb_json_add_raw(out, NULL, tb_buf_str(item->json));
        if (!item->is_reasoning)
            end = out->len;
    }
    out->len = end;
}

tb_str_t tb_responses_state_text(const tb_translation_t *tr, const tb_responses_state_t *state) {
    if (!state->is_needed || tb_builder_ending(tr->builder))
        return TB_STR("");
    tb_buf_t *out = tb_builder_buffer(tr->builder);
    TB_JSON_DOCUMENT (out) {
        tb_encode_state_tag(out, tr->target);
        TB_JSON_IN_ARRAY (out, "items")
            put_items(out, state);
    }
    return tb_buf_str(out);
}
