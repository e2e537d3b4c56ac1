/* Writes an answer in OpenAI's Chat protocol. Reasoning goes in `reasoning_content`, which most
 * compatible servers use and other clients ignore. */
#include "protocol/answer_format.h"

static const char *const finish_reasons[] = {
    [TB_ENDS_TURN] = "stop",
    [TB_ENDS_WITH_CALLS] = "tool_calls",
    [TB_ENDS_CUT] = "length",
    [TB_ENDS_REFUSED] = "content_filter",
};

static void add_identity(const tb_answer_writer_t *w, const char *object) {
    tb_answer_add_id(w->out, "id", "chatcmpl-", &w->id);
    tb_json_add_cstring(w->out, "object", object);
    tb_json_add_int(w->out, "created", w->created_at);
    tb_json_add_string(w->out, "model", w->model);
}

static void add_usage(tb_buf_t *out, const tb_usage_t *usage) {
    TB_JSON_IN_OBJECT (out, "usage") {
        tb_json_add_uint(out, "prompt_tokens", usage->input_tokens);
        tb_json_add_uint(out, "completion_tokens", usage->output_tokens);
        tb_json_add_uint(out, "total_tokens", usage->input_tokens + usage->output_tokens);
        TB_JSON_IN_OBJECT (out, "prompt_tokens_details") {
            tb_json_add_uint(out, "cached_tokens", usage->cached_input_tokens);
            tb_json_add_uint(out, "cache_write_tokens", usage->cache_write_input_tokens);
        }
        TB_JSON_IN_OBJECT (out, "completion_tokens_details")
            tb_json_add_uint(out, "reasoning_tokens", usage->reasoning_tokens);
    }
}

static bool is_legacy_call(const tb_answer_part_t *part) {
    return part && part->type == TB_PART_CALL && part->call.tool.kind == TB_CALL_LEGACY_FUNCTION;
}

static const char *finish_reason_of(const tb_answer_writer_t *w) {
    return w->end == TB_ENDS_WITH_CALLS && is_legacy_call(w->last) ? "function_call"
                                                                   : finish_reasons[w->end];
}

static void add_name_and_input(tb_buf_t *out, const char *key, const tb_agent_call_t *call) {
    TB_JSON_IN_OBJECT (out, key) {
        tb_json_add_string(out, "name", call->tool.name);
        tb_json_add_string(out, call->tool.kind == TB_CALL_CUSTOM ? "input" : "arguments",
                           call->input);
    }
}

/* Adds the call `first`, and those that follow it so far. */
static void add_calls(const tb_answer_writer_t *w, const tb_answer_part_t *first) {
    if (is_legacy_call(first)) {
        add_name_and_input(w->out, "function_call", &first->call);
        return;
    }
    TB_JSON_IN_ARRAY (w->out, "tool_calls")
        for (const tb_answer_part_t *part = first; part; part = part->next)
            TB_JSON_IN_OBJECT (w->out, NULL) {
                const char *type = part->call.tool.kind == TB_CALL_CUSTOM ? "custom" : "function";
                if (w->wants_stream)
                    tb_json_add_uint(w->out, "index", part->call_index);
                tb_json_add_string(w->out, "id", part->call.id);
                tb_json_add_cstring(w->out, "type", type);
                add_name_and_input(w->out, type, &part->call);
            }
}

/* ---- A whole answer ---- */

/* Returns false, and adds nothing, if the answer has no such text. */
static bool add_joined(const tb_answer_writer_t *w, const char *key, tb_part_type_t type) {
    tb_buf_t text = {0};
    for (const tb_answer_part_t *part = w->first; part; part = part->next)
        if (part->type == type)
            tb_buf_add(&text, tb_buf_str(&part->text));
    const bool has_text = text.len > 0;
    tb_json_add_optional(w->out, key, tb_buf_str(&text));
    tb_buf_free(&text);
    return has_text;
}

static void add_message(const tb_answer_writer_t *w) {
    const tb_answer_part_t *first_call = w->first;
    while (first_call && first_call->type != TB_PART_CALL)
        first_call = first_call->next;
    tb_json_add_cstring(w->out, "role", "assistant");
    if (!add_joined(w, "content", TB_PART_TEXT))
        tb_json_add_raw(w->out, "content", tb_str(first_call ? "null" : "\"\""));
    tb_json_add_null(w->out, "refusal");
    add_joined(w, "reasoning_content", TB_PART_REASONING);
    if (first_call)
        add_calls(w, first_call);
}

static void write_whole(tb_answer_writer_t *w) {
    TB_JSON_DOCUMENT (w->out) {
        add_identity(w, "chat.completion");
        TB_JSON_IN_ARRAY (w->out, "choices")
            TB_JSON_IN_OBJECT (w->out, NULL) {
                tb_json_add_uint(w->out, "index", 0);
                TB_JSON_IN_OBJECT (w->out, "message")
                    add_message(w);
                tb_json_add_null(w->out, "logprobs");
                tb_json_add_cstring(w->out, "finish_reason", finish_reason_of(w));
            }
        add_usage(w->out, &w->usage);
    }
}

/* ---- A stream ---- */

static void open_chunk(const tb_answer_writer_t *w) {
    tb_buf_puts(w->out, "data: ");
    tb_json_open_document(w->out);
    add_identity(w, "chat.completion.chunk");
}

static void open_delta(const tb_answer_writer_t *w) {
    open_chunk(w);
    tb_json_open_array(w->out, "choices");
    tb_json_open_object(w->out, NULL);
    tb_json_add_uint(w->out, "index", 0);
    tb_json_open_object(w->out, "delta");
}

/* `finish_reason` is NULL but for the last delta. */
static void close_delta(const tb_answer_writer_t *w, const char *finish_reason) {
    tb_json_close_object(w->out);
    if (finish_reason)
        tb_json_add_cstring(w->out, "finish_reason", finish_reason);
    else
        tb_json_add_null(w->out, "finish_reason");
    tb_json_close_object(w->out);
    tb_json_close_array(w->out);
    tb_reply_close_event(w->out);
}

static void begin(tb_answer_writer_t *w) {
    open_delta(w);
    tb_json_add_cstring(w->out, "role", "assistant");
    tb_json_add_cstring(w->out, "content", "");
    close_delta(w, NULL);
}

static void add_to_part(tb_answer_writer_t *w, const tb_answer_part_t *part, tb_str_t delta) {
    open_delta(w);
    if (part->type == TB_PART_CALL)
        add_calls(w, part);
    else
        tb_json_add_string(w->out, part->type == TB_PART_TEXT ? "content" : "reasoning_content",
                           delta);
    close_delta(w, NULL);
}

static void end(tb_answer_writer_t *w) {
    open_delta(w);
    close_delta(w, finish_reason_of(w));
    if (w->wants_usage) {
        open_chunk(w);
        tb_json_add_raw(w->out, "choices", TB_STR("[]"));
        add_usage(w->out, &w->usage);
        tb_reply_close_event(w->out);
    }
    tb_buf_puts(w->out, "data: [DONE]\n\n");
}

const tb_answer_format_t tb_answer_format_chat = {
    .begin = begin,
    .add_to_part = add_to_part,
    .end = end,
    .write_whole = write_whole,
};
