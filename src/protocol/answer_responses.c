/* Writes an answer in OpenAI's Responses protocol. Each part is an output item: a message with one
 * text, reasoning with one summary, or a call. */
#include "protocol/answer_format.h"

#define RESPONSE_EVENT(w, type) TB_JSON_AROUND(open_event(w, type), tb_reply_close_event((w)->out))

/* ---- Items ---- */

static const struct {
    const char *type, *id_prefix, *input_key;
    const char *delta_event,
        *done_event; /* NULL if the input is an object, which is not streamed. */
} call_items[] = {
    [TB_CALL_FUNCTION] = {"function_call", "fc_", "arguments",
                          "response.function_call_arguments.delta",
                          "response.function_call_arguments.done"},
    [TB_CALL_CUSTOM] = {"custom_tool_call", "ctc_", "input",
                        "response.custom_tool_call_input.delta",
                        "response.custom_tool_call_input.done"},
    [TB_CALL_LOCAL_SHELL] = {"local_shell_call", "lsh_", "action"},
    [TB_CALL_SHELL] = {"shell_call", "sh_", "action"},
    [TB_CALL_APPLY_PATCH] = {"apply_patch_call", "apc_", "operation"},
    [TB_CALL_TOOL_SEARCH] = {"tool_search_call", "tsc_", "arguments"},
};

static void add_item_id(tb_buf_t *out, const char *key, const tb_answer_part_t *part) {
    const char *prefix = "msg_";
    if (part->type == TB_PART_REASONING)
        prefix = "rs_" TB_UNSIGNED_REASONING "_";
    else if (part->type == TB_PART_CALL)
        prefix = call_items[part->call.tool.kind].id_prefix;
    tb_answer_add_id(out, key, prefix, &part->id);
}

static void add_text_part(tb_buf_t *out, const char *key, const tb_answer_part_t *part) {
    const bool is_text = part->type == TB_PART_TEXT;
    TB_JSON_IN_OBJECT (out, key) {
        tb_json_add_cstring(out, "type", is_text ? "output_text" : "summary_text");
        tb_json_add_string(out, "text", tb_buf_str(&part->text));
        if (is_text)
            tb_json_add_raw(out, "annotations", TB_STR("[]"));
    }
}

static void add_call_members(tb_buf_t *out, const tb_agent_call_t *call, bool is_whole) {
    const char *input_key = call_items[call->tool.kind].input_key;
    tb_json_add_cstring(out, "type", call_items[call->tool.kind].type);
    tb_json_add_string(out, "call_id", call->id);
    if (!call_items[call->tool.kind].delta_event) {
        if (call->tool.kind == TB_CALL_TOOL_SEARCH)
            tb_json_add_cstring(out, "execution", "client");
        tb_json_add_raw(out, input_key, call->input);
        return;
    }
    tb_json_add_string(out, "name", call->tool.name);
    tb_json_add_optional(out, "namespace", call->tool.namespace_name);
    tb_json_add_string(out, input_key, is_whole ? call->input : TB_STR(""));
}

static void add_item(tb_buf_t *out, const char *key, const tb_answer_part_t *part, bool is_whole) {
    const char *final_status = part->is_cut ? "incomplete" : "completed";
    TB_JSON_IN_OBJECT (out, key) {
        add_item_id(out, "id", part);
        if (part->type == TB_PART_CALL) {
            add_call_members(out, &part->call, is_whole);
        } else {
            const bool is_text = part->type == TB_PART_TEXT;
            tb_json_add_cstring(out, "type", is_text ? "message" : "reasoning");
            if (is_text)
                tb_json_add_cstring(out, "role", "assistant");
            TB_JSON_IN_ARRAY (out, is_text ? "content" : "summary")
                if (is_whole)
                    add_text_part(out, NULL, part);
        }
        if (part->type != TB_PART_REASONING)
            tb_json_add_cstring(out, "status", is_whole ? final_status : "in_progress");
    }
}

/* ---- The response ---- */

static void add_usage(tb_buf_t *out, const tb_usage_t *usage) {
    TB_JSON_IN_OBJECT (out, "usage") {
        tb_json_add_uint(out, "input_tokens", usage->input_tokens);
        TB_JSON_IN_OBJECT (out, "input_tokens_details") {
            tb_json_add_uint(out, "cached_tokens", usage->cached_input_tokens);
            tb_json_add_uint(out, "cache_write_tokens", usage->cache_write_input_tokens);
        }
        tb_json_add_uint(out, "output_tokens", usage->output_tokens);
        TB_JSON_IN_OBJECT (out, "output_tokens_details")
            tb_json_add_uint(out, "reasoning_tokens", usage->reasoning_tokens);
        tb_json_add_uint(out, "total_tokens", usage->input_tokens + usage->output_tokens);
    }
}

/* What a response has in every state. OpenAI also repeats the request's settings; those that the
 * SDKs' types require are given with their defaults. */
static void add_common(const tb_answer_writer_t *w, tb_buf_t *out, const char *status) {
    tb_answer_add_id(out, "id", "resp_", &w->id);
    tb_json_add_cstring(out, "object", "response");
    tb_json_add_int(out, "created_at", w->created_at);
    tb_json_add_string(out, "model", w->model);
    tb_json_add_cstring(out, "status", status);
    tb_json_add_bool(out, "parallel_tool_calls", true);
    tb_json_add_cstring(out, "tool_choice", "auto");
    tb_json_add_raw(out, "tools", TB_STR("[]"));
    TB_JSON_IN_ARRAY (out, "output")
        for (const tb_answer_part_t *part = w->first; part; part = part->next)
            if (part->next || !w->is_last_open)
                add_item(out, NULL, part, true);
}

static bool is_incomplete(const tb_answer_writer_t *w) {
    return w->end == TB_ENDS_CUT || w->end == TB_ENDS_REFUSED;
}

static void add_ended(const tb_answer_writer_t *w) {
    add_common(w, w->out, is_incomplete(w) ? "incomplete" : "completed");
    tb_json_add_null(w->out, "error");
    if (is_incomplete(w))
        TB_JSON_IN_OBJECT (w->out, "incomplete_details")
            tb_json_add_cstring(w->out, "reason",
                                w->end == TB_ENDS_CUT ? "max_output_tokens" : "content_filter");
    else
        tb_json_add_null(w->out, "incomplete_details");
    add_usage(w->out, &w->usage);
}

static void write_whole(tb_answer_writer_t *w) {
    TB_JSON_DOCUMENT (w->out)
        add_ended(w);
}

/* ---- A stream ---- */

static void open_event(tb_answer_writer_t *w, const char *type) {
    tb_reply_open_event(w->out, type);
    tb_json_add_uint(w->out, "sequence_number", w->event_count++);
}

static void begin(tb_answer_writer_t *w) {
    static const char *const types[] = {"response.created", "response.in_progress"};
    for (size_t i = 0; i < TB_COUNT(types); i++)
        RESPONSE_EVENT (w, types[i])
            TB_JSON_IN_OBJECT (w->out, "response") {
                add_common(w, w->out, "in_progress");
                tb_json_add_null(w->out, "error");
                tb_json_add_null(w->out, "incomplete_details");
            }
}

static void add_place(tb_buf_t *out, const tb_answer_part_t *part) {
    add_item_id(out, "item_id", part);
    tb_json_add_uint(out, "output_index", part->index);
    if (part->type != TB_PART_CALL)
        tb_json_add_uint(out, part->type == TB_PART_TEXT ? "content_index" : "summary_index", 0);
}

static void write_item(tb_answer_writer_t *w, const tb_answer_part_t *part, bool is_whole) {
    RESPONSE_EVENT (w, is_whole ? "response.output_item.done" : "response.output_item.added") {
        tb_json_add_uint(w->out, "output_index", part->index);
        add_item(w->out, "item", part, is_whole);
    }
}

static void write_text_part(tb_answer_writer_t *w, const char *type, const tb_answer_part_t *part) {
    RESPONSE_EVENT (w, type) {
        add_place(w->out, part);
        add_text_part(w->out, "part", part);
    }
}

static void write_string(tb_answer_writer_t *w, const char *type, const tb_answer_part_t *part,
                         const char *key, tb_str_t text) {
    RESPONSE_EVENT (w, type) {
        add_place(w->out, part);
        tb_json_add_string(w->out, key, text);
        if (part->type == TB_PART_TEXT)
            tb_json_add_raw(w->out, "logprobs", TB_STR("[]"));
        else if (part->type == TB_PART_CALL) /* Python's SDK requires it of the last event. */
            tb_json_add_string(w->out, "name", part->call.tool.name);
    }
}

static void open_part(tb_answer_writer_t *w, const tb_answer_part_t *part) {
    write_item(w, part, false);
    if (part->type == TB_PART_TEXT)
        write_text_part(w, "response.content_part.added", part);
    else if (part->type == TB_PART_REASONING)
        write_text_part(w, "response.reasoning_summary_part.added", part);
}

static void add_to_part(tb_answer_writer_t *w, const tb_answer_part_t *part, tb_str_t delta) {
    if (part->type == TB_PART_TEXT)
        write_string(w, "response.output_text.delta", part, "delta", delta);
    else if (part->type == TB_PART_REASONING)
        write_string(w, "response.reasoning_summary_text.delta", part, "delta", delta);
    else if (call_items[part->call.tool.kind].delta_event)
        write_string(w, call_items[part->call.tool.kind].delta_event, part, "delta", delta);
}

static void close_part(tb_answer_writer_t *w, const tb_answer_part_t *part) {
    const tb_str_t text = tb_buf_str(&part->text);
    if (part->type == TB_PART_TEXT) {
        write_string(w, "response.output_text.done", part, "text", text);
        write_text_part(w, "response.content_part.done", part);
    } else if (part->type == TB_PART_REASONING) {
        write_string(w, "response.reasoning_summary_text.done", part, "text", text);
        write_text_part(w, "response.reasoning_summary_part.done", part);
    } else if (call_items[part->call.tool.kind].done_event) {
        write_string(w, call_items[part->call.tool.kind].done_event, part,
                     call_items[part->call.tool.kind].input_key, part->call.input);
    }
    write_item(w, part, true);
}

static void end(tb_answer_writer_t *w) {
    RESPONSE_EVENT (w, is_incomplete(w) ? "response.incomplete" : "response.completed")
        TB_JSON_IN_OBJECT (w->out, "response")
            add_ended(w);
}

static void fail(tb_answer_writer_t *w, const tb_api_error_t *error) {
    tb_buf_t members = {0};
    add_common(w, &members, "failed");
    tb_reply_responses_failure(w->out, error, w->event_count, tb_buf_str(&members));
    tb_buf_free(&members);
}

const tb_answer_format_t tb_answer_format_responses = {
    .begin = begin,
    .open_part = open_part,
    .add_to_part = add_to_part,
    .close_part = close_part,
    .end = end,
    .fail = fail,
    .write_whole = write_whole,
};
