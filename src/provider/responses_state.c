#include "provider/responses_state.h"

#include "core/utf8.h"
#include "history/limits.h"
#include "provider/encode.h"

#define ITEMS_MAX (TB_BLOCKS_MAX + TB_CALLS_MAX)

struct tb_kept_item {
    tb_kept_item_t *next;
    bool is_reasoning;
    tb_buf_t *encrypted; /* The whole reasoning item, or NULL if it has no encrypted content. */
    tb_str_t id, phase;
    size_t text_bytes;
    const tb_partial_call_t *call;
};

static tb_str_t copy_label(const tb_translation_t *tr, const tb_json_t *item, const char *key) {
    return tb_pool_copy(tr->pool, tb_utf8_cut(tb_json_get_string(item, key), TB_LABEL_MAX));
}

static tb_kept_item_t *add_item(tb_translation_t *tr, tb_responses_state_t *state,
                                const tb_json_t *item) {
    if (++state->count > ITEMS_MAX)
        tb_builder_over_limit(tr->builder, "the answer has more items than the limit of %d",
                              ITEMS_MAX);
    tb_kept_item_t *kept = TB_NEW(tr->pool, tb_kept_item_t, 1);
    kept->id = copy_label(tr, item, "id");
    *(state->last ? &state->last->next : &state->first) = kept;
    return state->last = kept;
}

/* Reasoning is sent back with no "status", and always with a summary, if only an empty one. */
void tb_responses_keep_reasoning(tb_translation_t *tr, tb_responses_state_t *state,
                                 const tb_json_t *item) {
    tb_kept_item_t *kept = add_item(tr, state, item);
    kept->is_reasoning = true;
    if (tb_json_get_string(item, "encrypted_content").len == 0)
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
    kept->encrypted = tb_builder_buffer(tr->builder);
    tb_builder_keep(tr->builder, kept->encrypted, tb_buf_str(&json));
    tb_buf_free(&json);
}

void tb_responses_keep_message(tb_translation_t *tr, tb_responses_state_t *state,
                               const tb_json_t *item, size_t text_bytes) {
    tb_kept_item_t *kept = add_item(tr, state, item);
    kept->text_bytes = text_bytes;
    kept->phase = copy_label(tr, item, "phase");
    state->is_needed |= kept->phase.len > 0;
}

void tb_responses_keep_call(tb_translation_t *tr, tb_responses_state_t *state,
                            const tb_json_t *item, const tb_partial_call_t *call) {
    for (const tb_kept_item_t *kept = state->first; kept; kept = kept->next)
        if (kept->call == call)
            return;
    add_item(tr, state, item)->call = call;
}

static bool is_left_out(const tb_kept_item_t *item) {
    return item->is_reasoning ? !item->encrypted
                              : item->call && tb_partial_call_is_dropped(item->call);
}

static void put_message_or_call(tb_buf_t *out, const tb_kept_item_t *item, bool has_id) {
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "type", item->call ? "function_call" : "message");
        if (has_id)
            tb_json_add_optional(out, "id", item->id);
        tb_json_add_optional(out, "phase", item->phase);
        if (!item->call)
            tb_json_add_uint(out, "bytes", item->text_bytes);
    }
}

/* Reasoning is left out if the item that it leads to is, or if it leads to none. */
static void put_items(tb_buf_t *out, const tb_responses_state_t *state) {
    size_t end = out->len; /* Of the last item that is no reasoning. */
    bool follows_reasoning = false;
    for (const tb_kept_item_t *item = state->first; item; item = item->next) {
        if (is_left_out(item)) {
            out->len = end;
            follows_reasoning = false;
        } else if (item->is_reasoning) {
            tb_json_add_raw(out, NULL, tb_buf_str(item->encrypted));
            follows_reasoning = true;
        } else {
            put_message_or_call(out, item, follows_reasoning);
            end = out->len;
        }
    }
    out->len = end; /* An answer may not end in reasoning. */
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
