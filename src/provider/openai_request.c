#include "provider/openai_request.h"

#include "core/crypto.h"
#include "core/utf8.h"
#include "provider/render.h"
#include "json/json.h"

#define NAME_MAX_LEN 64
#define IMAGE_BYTES_MAX (20 * TB_MIB)
#define ID_MAX_LEN 40
#define UNSIGNED_CALL "{\"google\":{\"thought_signature\":\"" TB_NO_SIGNATURE "\"}}"

typedef struct {
    tb_translation_t *tr;
    tb_buf_t *out;
    /* These refuse an answer that comes back without reasoning, as another model's does. */
    bool is_deepseek, is_gemini;
    tb_name_rules_t name_rules;
    tb_image_limits_t image_limits;
} writer_t;

static bool is_azure(const tb_url_t *url) {
    return tb_url_is_within(url, "openai.azure.com") || tb_url_is_within(url, "openai.azure.us") ||
           tb_url_is_within(url, "cognitiveservices.azure.com") ||
           tb_url_is_within(url, "services.ai.azure.com") ||
           tb_str_has(url->query, "api-version=") || tb_str_has(url->path, "/openai/deployments/");
}

/* OpenAI's reasoning models refuse the old name, and Ollama silently ignores the new one. */
static const char *limit_field(const tb_target_t *target) {
    if (target->max_tokens_field)
        return target->max_tokens_field;
    const bool is_openai = tb_url_is_within(&target->base_url, "api.openai.com");
    return is_openai || is_azure(&target->base_url) ? "max_completion_tokens" : "max_tokens";
}

static void put_id(tb_buf_t *out, tb_str_t id) {
    tb_render_id(out, id, id.len <= ID_MAX_LEN && tb_str_is_visible(id));
}

static void open_message(tb_buf_t *out, const char *role) {
    tb_json_put_comma(out);
    tb_buf_puts(out, "{\"role\":\"");
    tb_buf_puts(out, role);
    tb_buf_puts(out, "\",\"content\":");
}

static void put_part(writer_t *w, const tb_block_t *block) {
    if (block->type == TB_TEXT) {
        tb_render_text(w->out, block->data);
        return;
    }
    const char *type = tb_render_image_type(block, w->image_limits);
    if (!type) {
        tb_render_text(w->out, tb_render_image_note(w->tr->pool, block, w->image_limits));
        return;
    }
    tb_json_put_comma(w->out);
    tb_buf_printf(w->out, "{\"type\":\"image_url\",\"image_url\":{\"url\":\"data:%s;base64,", type);
    tb_base64_encode(w->out, block->data);
    tb_buf_puts(w->out, "\"}}");
}

/* A result has no flag for an error, and no room for an image. */
static void put_result(writer_t *w, const tb_message_t *msg) {
    tb_str_t text = tb_render_plain(w->tr->pool, msg, TB_IMAGE_FOLLOWS);
    if (text.len == 0)
        text = TB_STR(TB_NO_OUTPUT);
    tb_buf_t marked = {0};
    if (msg->is_error) {
        tb_buf_puts(&marked, "Error: ");
        tb_buf_add(&marked, text);
        text = tb_buf_str(&marked);
    }
    open_message(w->out, "tool");
    tb_json_put(w->out, text);
    tb_buf_puts(w->out, ",\"tool_call_id\":");
    put_id(w->out, msg->call_id);
    tb_buf_puts(w->out, "}");
    tb_buf_free(&marked);
}

static bool goes_to_user(const tb_message_t *msg, const tb_block_t *block) {
    return msg->role == TB_USER || block->type == TB_IMAGE;
}

static void put_user_parts(writer_t *w, const tb_message_t *msg) {
    for (const tb_block_t *block = msg->blocks; block < msg->blocks + msg->block_count; block++) {
        if (!goes_to_user(msg, block))
            continue;
        if (msg->role == TB_TOOL)
            tb_render_text(w->out, TB_STR(TB_TOOL_IMAGE));
        put_part(w, block);
    }
}

/* Writes what lies between two answers: the results, then one message of the user's, since many
 * chat templates insist that roles alternate. */
static void put_user_side(writer_t *w, const tb_message_t *msgs, size_t count) {
    size_t parts = 0;
    const tb_block_t *last = NULL;
    for (const tb_message_t *msg = msgs; msg < msgs + count; msg++) {
        if (msg->role == TB_TOOL)
            put_result(w, msg);
        for (size_t i = 0; i < msg->block_count; i++) {
            if (goes_to_user(msg, &msg->blocks[i])) {
                last = &msg->blocks[i];
                parts++;
            }
        }
    }
    if (!last)
        return;
    open_message(w->out, "user");
    if (parts == 1 && last->type == TB_TEXT) {
        tb_json_put(w->out, last->data);
    } else {
        tb_buf_puts(w->out, "[");
        for (size_t i = 0; i < count; i++)
            if (msgs[i].block_count > 0)
                put_user_parts(w, &msgs[i]);
        tb_buf_puts(w->out, "]");
    }
    tb_buf_puts(w->out, "}");
}

static void put_raw_member(tb_buf_t *out, const char *key, tb_str_t value) {
    if (value.len > 0 && !tb_str_is(value, "null"))
        tb_buf_printf(out, ",\"%s\":%.*s", key, TB_FMT(value));
}

static void put_calls(writer_t *w, const tb_message_t *msg, tb_str_t extras) {
    if (extras.len == 0 && w->is_gemini)
        extras = TB_STR("[" UNSIGNED_CALL "]");
    tb_buf_puts(w->out, ",\"tool_calls\":[");
    for (const tb_tool_call_t *call = msg->calls; call < msg->calls + msg->call_count; call++) {
        tb_json_put_comma(w->out);
        tb_buf_puts(w->out, "{\"type\":\"function\",\"id\":");
        put_id(w->out, call->id);
        tb_buf_puts(w->out, ",\"function\":{\"name\":");
        tb_tool_name_put(w->out, call->name, w->name_rules);
        tb_json_put_field(w->out, "arguments", call->input.len ? call->input : TB_STR("{}"));
        tb_buf_puts(w->out, "}");
        tb_str_t extra;
        if (tb_json_next_item(&extras, &extra))
            put_raw_member(w->out, "extra_content", extra);
        tb_buf_puts(w->out, "}");
    }
    tb_buf_puts(w->out, "]");
}

static tb_str_t joined_text(tb_pool_t *pool, const tb_message_t *msgs, size_t count) {
    if (count == 1)
        return tb_render_plain(pool, msgs, TB_ASSISTANT_IMAGE);
    tb_buf_t joined = {0};
    for (size_t i = 0; i < count; i++) {
        tb_buf_puts(&joined, joined.len > 0 && msgs[i].block_count > 0 ? "\n\n" : "");
        tb_buf_add(&joined, tb_render_plain(pool, &msgs[i], TB_ASSISTANT_IMAGE));
    }
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&joined));
    tb_buf_free(&joined);
    return text;
}

/* Writes neighbouring answers as one. Only the last can have calls, as results follow them. */
static void put_assistant_side(writer_t *w, const tb_message_t *msgs, size_t count) {
    const tb_str_t text = joined_text(w->tr->pool, msgs, count);
    const tb_message_t *last = &msgs[count - 1];
    open_message(w->out, "assistant");
    if (text.len == 0 && last->call_count > 0)
        tb_buf_puts(w->out, "null");
    else
        tb_json_put(w->out, text);

    const tb_str_t state = tb_render_own_state(last, w->tr->target);
    tb_str_t reasoning = tb_json_member(state, "reasoning_content");
    if (reasoning.len == 0 && w->is_deepseek)
        reasoning = TB_STR("\"\"");
    put_raw_member(w->out, "reasoning_content", reasoning);
    put_raw_member(w->out, "reasoning", tb_json_member(state, "reasoning"));
    put_raw_member(w->out, "reasoning_details", tb_json_member(state, "reasoning_details"));
    if (last->call_count > 0)
        put_calls(w, last, tb_json_member(state, "extra_content"));
    tb_buf_puts(w->out, "}");
}

static void put_messages(writer_t *w, const tb_assignment_t *assignment) {
    tb_buf_puts(w->out, ",\"messages\":[");
    if (!tb_utf8_blank(assignment->system)) {
        open_message(w->out, "system");
        tb_json_put(w->out, assignment->system);
        tb_buf_puts(w->out, "}");
    }
    for (size_t at = 0, count; (count = tb_render_side(assignment, at)) > 0; at += count) {
        const tb_message_t *msgs = assignment->messages + at;
        (msgs->role == TB_ASSISTANT ? put_assistant_side : put_user_side)(w, msgs, count);
    }
    tb_buf_puts(w->out, "]");
}

void tb_openai_request(tb_translation_t *tr, const tb_assignment_t *assignment, tb_post_t *post) {
    const tb_target_t *target = tr->target;
    post->path = "/chat/completions";
    post->key_prefix = is_azure(&target->base_url) ? "api-key: " : "Authorization: Bearer ";
    writer_t w = {
        .tr = tr,
        .out = &post->body,
        .is_deepseek = tb_str_starts(target->model, "deepseek-") ||
                       tb_url_is_within(&target->base_url, "deepseek.com"),
        .is_gemini = tb_str_starts(target->model, "gemini-") ||
                     tb_url_is_within(&target->base_url, "generativelanguage.googleapis.com"),
    };
    w.name_rules = (tb_name_rules_t){NAME_MAX_LEN, .starts_with_letter = w.is_gemini};
    w.image_limits = (tb_image_limits_t){IMAGE_BYTES_MAX, UINT32_MAX, .no_gif = w.is_gemini};
    tb_buf_printf(w.out, "{\"stream\":true,\"stream_options\":{\"include_usage\":true},\"%s\":%u",
                  limit_field(target), target->max_tokens);
    tb_json_put_field(w.out, "model", target->model);
    for (size_t i = 0; i < assignment->tool_count; i++) {
        tb_buf_puts(w.out, i == 0 ? ",\"tools\":[" : ",");
        tb_buf_puts(w.out, "{\"type\":\"function\",\"function\":{");
        tb_render_tool(tr, w.out, &assignment->tools[i], w.name_rules, "parameters");
        tb_buf_puts(w.out, i + 1 == assignment->tool_count ? "}}]" : "}}");
    }
    put_messages(&w, assignment);
    tb_render_extra(w.out, tr->extra, NULL);
    tb_buf_puts(w.out, "}");
}
