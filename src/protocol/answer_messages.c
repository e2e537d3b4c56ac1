/* Writes an answer in Anthropic's Messages protocol. Each part is a content block. */
#include "protocol/answer_format.h"

static const char *const stop_reasons[] = {
    [TB_ENDS_TURN] = "end_turn",
    [TB_ENDS_WITH_CALLS] = "tool_use",
    [TB_ENDS_CUT] = "max_tokens",
    [TB_ENDS_REFUSED] = "refusal",
};

/* Here `input_tokens` leaves out what was read from the cache or written to it. */
static void add_usage(tb_buf_t *out, const tb_usage_t *usage) {
    const uint64_t cached = usage->cached_input_tokens + usage->cache_write_input_tokens;
    TB_JSON_IN_OBJECT (out, "usage") {
        tb_json_add_uint(out, "input_tokens",
                         usage->input_tokens > cached ? usage->input_tokens - cached : 0);
        tb_json_add_uint(out, "cache_creation_input_tokens", usage->cache_write_input_tokens);
        tb_json_add_uint(out, "cache_read_input_tokens", usage->cached_input_tokens);
        tb_json_add_uint(out, "output_tokens", usage->output_tokens);
        if (usage->reasoning_tokens > 0)
            TB_JSON_IN_OBJECT (out, "output_tokens_details")
                tb_json_add_uint(out, "thinking_tokens", usage->reasoning_tokens);
    }
}

static void add_stop(const tb_answer_writer_t *w) {
    if (w->end == TB_ENDS_TURN && w->stop_sequence.len > 0) {
        tb_json_add_cstring(w->out, "stop_reason", "stop_sequence");
        tb_json_add_string(w->out, "stop_sequence", w->stop_sequence);
        return;
    }
    tb_json_add_cstring(w->out, "stop_reason", stop_reasons[w->end]);
    tb_json_add_null(w->out, "stop_sequence");
    if (w->end != TB_ENDS_REFUSED)
        return;
    TB_JSON_IN_OBJECT (w->out, "stop_details") {
        tb_json_add_cstring(w->out, "type", "refusal");
        tb_json_add_null(w->out, "category");
        tb_json_add_string(w->out, "explanation", w->refusal);
    }
}

static void add_identity(const tb_answer_writer_t *w) {
    tb_answer_add_id(w->out, "id", "msg_", &w->id);
    tb_json_add_cstring(w->out, "type", "message");
    tb_json_add_cstring(w->out, "role", "assistant");
    tb_json_add_string(w->out, "model", w->model);
}

static void add_block(tb_buf_t *out, const char *key, const tb_answer_part_t *part, bool is_whole) {
    TB_JSON_IN_OBJECT (out, key) {
        if (part->type == TB_PART_TEXT) {
            tb_json_add_cstring(out, "type", "text");
            tb_json_add_string(out, "text", tb_buf_str(&part->text));
        } else if (part->type == TB_PART_REASONING) {
            tb_json_add_cstring(out, "type", "thinking");
            tb_json_add_string(out, "thinking", tb_buf_str(&part->text));
            tb_json_add_cstring(out, "signature", is_whole ? TB_UNSIGNED_REASONING : "");
        } else {
            tb_json_add_cstring(out, "type", "tool_use");
            tb_json_add_string(out, "id", part->call.id);
            tb_json_add_string(out, "name", part->call.tool.name);
            tb_json_add_raw(out, "input", is_whole ? part->call.input : TB_STR("{}"));
        }
    }
}

static void write_whole(tb_answer_writer_t *w) {
    TB_JSON_DOCUMENT (w->out) {
        add_identity(w);
        TB_JSON_IN_ARRAY (w->out, "content")
            for (const tb_answer_part_t *part = w->first; part; part = part->next)
                add_block(w->out, NULL, part, true);
        add_stop(w);
        add_usage(w->out, &w->usage);
    }
}

/* ---- A stream ---- */

/* The usage is not known yet. Clients take it from `message_delta`. */
static void begin(tb_answer_writer_t *w) {
    TB_ANSWER_EVENT (w->out, "message_start")
        TB_JSON_IN_OBJECT (w->out, "message") {
            add_identity(w);
            tb_json_add_raw(w->out, "content", TB_STR("[]"));
            tb_json_add_null(w->out, "stop_reason");
            tb_json_add_null(w->out, "stop_sequence");
            add_usage(w->out, &(tb_usage_t){0});
        }
}

static void open_part(tb_answer_writer_t *w, const tb_answer_part_t *part) {
    TB_ANSWER_EVENT (w->out, "content_block_start") {
        tb_json_add_uint(w->out, "index", part->index);
        add_block(w->out, "content_block", part, false);
    }
}

static void write_delta(tb_buf_t *out, const tb_answer_part_t *part, const char *type,
                        const char *key, tb_str_t text) {
    TB_ANSWER_EVENT (out, "content_block_delta") {
        tb_json_add_uint(out, "index", part->index);
        TB_JSON_IN_OBJECT (out, "delta") {
            tb_json_add_cstring(out, "type", type);
            tb_json_add_string(out, key, text);
        }
    }
}

static void add_to_part(tb_answer_writer_t *w, const tb_answer_part_t *part, tb_str_t delta) {
    if (part->type == TB_PART_TEXT)
        write_delta(w->out, part, "text_delta", "text", delta);
    else if (part->type == TB_PART_REASONING)
        write_delta(w->out, part, "thinking_delta", "thinking", delta);
    else
        write_delta(w->out, part, "input_json_delta", "partial_json", delta);
}

static void close_part(tb_answer_writer_t *w, const tb_answer_part_t *part) {
    if (part->type == TB_PART_REASONING)
        write_delta(w->out, part, "signature_delta", "signature", TB_STR(TB_UNSIGNED_REASONING));
    TB_ANSWER_EVENT (w->out, "content_block_stop")
        tb_json_add_uint(w->out, "index", part->index);
}

static void end(tb_answer_writer_t *w) {
    TB_ANSWER_EVENT (w->out, "message_delta") {
        TB_JSON_IN_OBJECT (w->out, "delta")
            add_stop(w);
        add_usage(w->out, &w->usage);
    }
    tb_reply_open_event(w->out, "message_stop");
    tb_reply_close_event(w->out);
}

const tb_answer_format_t tb_answer_format_messages = {
    .begin = begin,
    .open_part = open_part,
    .add_to_part = add_to_part,
    .close_part = close_part,
    .end = end,
    .write_whole = write_whole,
};
