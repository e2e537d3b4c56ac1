#include "provider/openai_request.h"

#include "core/crypto.h"
#include "core/utf8.h"
#include "provider/cloud.h"
#include "provider/encode.h"
#include "provider/strict_form.h"
#include "json/json.h"

#include <string.h>

#define NAME_MAX_LEN 64
#define IMAGE_BYTES_MAX (20 * TB_MIB)
#define ID_MAX_LEN 40
#define AZURE_DESCRIPTION_MAX 1024

typedef struct {
    tb_translation_t *tr;
    tb_buf_t *out;
    /* These two servers refuse an answer that is sent back without its reasoning, so another
     * model's answer gets a placeholder. */
    bool is_deepseek, is_gemini;
    /* Call ids are nine letters or digits, and no user's message follows a result. */
    bool has_mistral_rules;
    bool is_strict; /* As well as that, content is a string wherever it can be. */
    tb_name_rules_t name_rules;
    tb_tool_rules_t tool_rules;
    tb_image_limits_t image_limits;
} writer_t;

static bool is_azure(const tb_url_t *url) {
    return tb_cloud_of(url) == TB_AZURE;
}

static bool model_has(const tb_translation_t *tr, const char *word) {
    return strcasestr(tb_pool_copy(tr->pool, tr->target->model).ptr, word) != NULL;
}

/* The rules are in these models' chat templates, so they hold on any server. */
static bool is_mistral(const tb_translation_t *tr) {
    static const char *const families[] = {"mistral",  "mixtral",   "ministral", "magistral",
                                           "devstral", "codestral", "pixtral",   "voxtral"};
    for (size_t i = 0; i < TB_COUNT(families); i++)
        if (model_has(tr, families[i]))
            return true;
    return tb_url_is_within(&tr->target->base_url, "mistral.ai");
}

/* Groq and Cerebras serve other makers' models that were distilled from DeepSeek's, and refuse the
 * member that DeepSeek wants. */
static bool is_deepseek(const tb_translation_t *tr) {
    return (tb_str_starts(tr->target->model, "deepseek-") && !model_has(tr, "distill")) ||
           tb_url_is_within(&tr->target->base_url, "deepseek.com");
}

bool tb_openai_is_vendor(const tb_url_t *url) {
    return tb_url_is_within(url, "api.openai.com") || is_azure(url);
}

/* OpenAI's reasoning models refuse max_tokens, and Ollama silently ignores max_completion_tokens.
 */
const char *tb_openai_limit_field(const tb_target_t *target) {
    if (target->max_tokens_field)
        return target->max_tokens_field;
    return tb_openai_is_vendor(&target->base_url) ? "max_completion_tokens" : "max_tokens";
}

tb_tool_rules_t tb_openai_tool_rules(const tb_translation_t *tr, tb_cutbacks_t cutbacks) {
    return (tb_tool_rules_t){
        {.has_openai_checks = true,
         .property_names = model_has(tr, "claude") ? TB_ANTHROPIC_NAMES : TB_ANY_NAMES},
        .is_simple = cutbacks & TB_SIMPLE_SCHEMAS,
        .description_max = is_azure(&tr->target->base_url) ? AZURE_DESCRIPTION_MAX : 0};
}

static void put_id(writer_t *w, const char *key, tb_str_t id) {
    const bool is_legal = id.len <= ID_MAX_LEN && tb_str_is_visible(id);
    tb_json_add_string(w->out, key, tb_encode_id(w->tr->pool, id, is_legal));
}

static void open_message(tb_buf_t *out, const char *role) {
    tb_json_open_object(out, NULL);
    tb_json_add_cstring(out, "role", role);
}

static void put_part(writer_t *w, const tb_block_t *block) {
    if (block->type == TB_TEXT) {
        tb_encode_text(w->out, block->data);
        return;
    }
    const char *type = tb_encode_image_type(block, w->image_limits);
    if (!type) {
        tb_encode_text(w->out, tb_encode_image_note(w->tr->pool, block, w->image_limits));
        return;
    }
    const tb_str_t scheme = tb_pool_printf(w->tr->pool, "data:%s;base64,", type);
    TB_JSON_IN_OBJECT (w->out, NULL) {
        tb_json_add_cstring(w->out, "type", "image_url");
        TB_JSON_IN_OBJECT (w->out, "image_url")
            tb_json_add_base64(w->out, "url", scheme, block->data);
    }
}

/* A tool message has no flag for an error, and cannot hold an image. */
static void put_result(writer_t *w, const tb_message_t *msg) {
    tb_str_t text = tb_encode_plain(w->tr->pool, msg, TB_IMAGE_FOLLOWS);
    if (text.len == 0)
        text = TB_STR(TB_NO_OUTPUT);
    tb_buf_t marked = {0};
    if (msg->is_error) {
        tb_buf_puts(&marked, "Error: ");
        tb_buf_add(&marked, text);
        text = tb_buf_str(&marked);
    }
    open_message(w->out, "tool");
    tb_json_add_string(w->out, "content", text);
    put_id(w, "tool_call_id", msg->call_id);
    tb_json_close_object(w->out);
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
            tb_encode_text(w->out, TB_STR(TB_TOOL_IMAGE));
        put_part(w, block);
    }
}

static tb_str_t joined_text(tb_pool_t *pool, const tb_message_t *msgs, size_t count) {
    if (count == 1)
        return tb_encode_plain(pool, msgs, TB_ASSISTANT_IMAGE);
    tb_buf_t joined = {0};
    for (size_t i = 0; i < count; i++) {
        tb_buf_puts(&joined, joined.len > 0 && msgs[i].block_count > 0 ? "\n\n" : "");
        tb_buf_add(&joined, tb_encode_plain(pool, &msgs[i], TB_ASSISTANT_IMAGE));
    }
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&joined));
    tb_buf_free(&joined);
    return text;
}

/* The parts of the user's message as one text. None of their images can be shown. */
static tb_str_t user_text(const writer_t *w, const tb_message_t *msgs, size_t count) {
    tb_pool_t *pool = w->tr->pool;
    tb_buf_t joined = {0};
    for (const tb_message_t *msg = msgs; msg < msgs + count; msg++) {
        for (size_t i = 0; i < msg->block_count; i++) {
            const tb_block_t *block = &msg->blocks[i];
            if (!goes_to_user(msg, block))
                continue;
            tb_buf_puts(&joined, joined.len > 0 ? "\n\n" : "");
            tb_buf_add(&joined, block->type == TB_TEXT
                                    ? block->data
                                    : tb_encode_image_note(pool, block, w->image_limits));
        }
    }
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&joined));
    tb_buf_free(&joined);
    return text;
}

static void put_assistant_side(writer_t *w, const tb_message_t *msgs, size_t count);

/* Writes what lies between two answers: the results, then one message of the user's, since many
 * chat templates insist that roles alternate. */
static void put_user_side(writer_t *w, const tb_message_t *msgs, size_t count) {
    size_t parts = 0, images = 0;
    const tb_block_t *last = NULL;
    for (const tb_message_t *msg = msgs; msg < msgs + count; msg++) {
        if (msg->role == TB_TOOL)
            put_result(w, msg);
        for (size_t i = 0; i < msg->block_count; i++) {
            if (goes_to_user(msg, &msg->blocks[i])) {
                last = &msg->blocks[i];
                parts++;
                images += last->type == TB_IMAGE && tb_encode_image_type(last, w->image_limits);
            }
        }
    }
    if (!last)
        return;
    if (w->has_mistral_rules && msgs->role == TB_TOOL)
        put_assistant_side(w, tb_strict_form_after_results(), 1);
    open_message(w->out, "user");
    if (parts == 1 && last->type == TB_TEXT) {
        tb_json_add_string(w->out, "content", last->data);
    } else if (w->is_strict && images == 0) {
        tb_json_add_string(w->out, "content", user_text(w, msgs, count));
    } else {
        TB_JSON_IN_ARRAY (w->out, "content")
            for (size_t i = 0; i < count; i++)
                if (msgs[i].block_count > 0)
                    put_user_parts(w, &msgs[i]);
    }
    tb_json_close_object(w->out);
}

/* Copies a member of a provider state, unless it is absent or null. */
static void put_stored(tb_buf_t *out, const char *key, const tb_json_t *value) {
    if (value && value->type != TB_JSON_NULL)
        tb_json_add_raw(out, key, value->span);
}

static void put_missing_signature(tb_buf_t *out) {
    TB_JSON_IN_OBJECT (out, "extra_content")
        TB_JSON_IN_OBJECT (out, "google")
            tb_json_add_cstring(out, "thought_signature", TB_NO_SIGNATURE);
}

/* `extras` is the provider state's list with an item for each call, or NULL. */
static void put_calls(writer_t *w, const tb_message_t *msg, const tb_json_t *extras) {
    const tb_json_t *extra = tb_json_first_item(extras);
    for (size_t i = 0; i < msg->call_count; i++) {
        const tb_tool_call_t *call = &msg->calls[i];
        TB_JSON_IN_OBJECT (w->out, NULL) {
            tb_json_add_cstring(w->out, "type", "function");
            put_id(w, "id", call->id);
            TB_JSON_IN_OBJECT (w->out, "function") {
                tb_json_add_string(w->out, "name",
                                   tb_tool_name_legalize(w->tr->pool, call->name, w->name_rules));
                tb_json_add_string(w->out, "arguments", tb_encode_input(w->tr, call));
            }
            put_stored(w->out, "extra_content", extra);
            if (i == 0 && !extras && w->is_gemini)
                put_missing_signature(w->out);
        }
        extra = extra ? extra->next : NULL;
    }
}

/* Writes consecutive answers as one message. Only the last can have calls, since results follow
 * calls at once. */
static void put_assistant_side(writer_t *w, const tb_message_t *msgs, size_t count) {
    const tb_str_t text = joined_text(w->tr->pool, msgs, count);
    const tb_message_t *last = &msgs[count - 1];
    open_message(w->out, "assistant");
    if (text.len == 0 && last->call_count > 0 && !w->is_strict)
        tb_json_add_null(w->out, "content");
    else
        tb_json_add_string(w->out, "content", text);

    const tb_json_t *state = tb_encode_own_state(w->tr, last);
    const tb_json_t *reasoning = tb_json_get(state, "reasoning_content");
    if (!reasoning && w->is_deepseek)
        tb_json_add_cstring(w->out, "reasoning_content", "");
    put_stored(w->out, "reasoning_content", reasoning);
    put_stored(w->out, "reasoning", tb_json_get(state, "reasoning"));
    put_stored(w->out, "reasoning_details", tb_json_get(state, "reasoning_details"));
    if (last->call_count > 0)
        TB_JSON_IN_ARRAY (w->out, "tool_calls")
            put_calls(w, last, tb_json_get(state, "extra_content"));
    tb_json_close_object(w->out);
}

static void put_messages(writer_t *w, const tb_assignment_t *assignment) {
    if (!tb_utf8_blank(assignment->system)) {
        open_message(w->out, "system");
        tb_json_add_string(w->out, "content", assignment->system);
        tb_json_close_object(w->out);
    }
    for (size_t at = 0, count; (count = tb_encode_run_length(assignment, at)) > 0; at += count) {
        const tb_message_t *msgs = assignment->messages + at;
        if (msgs->role == TB_ASSISTANT)
            put_assistant_side(w, msgs, count);
        else
            put_user_side(w, msgs, count);
    }
}

static void put_tool(writer_t *w, const tb_tool_t *tool) {
    TB_JSON_IN_OBJECT (w->out, NULL) {
        tb_json_add_cstring(w->out, "type", "function");
        TB_JSON_IN_OBJECT (w->out, "function")
            tb_encode_tool(w->tr, w->out, tool, w->name_rules, w->tool_rules, "parameters");
    }
}

void tb_openai_request(tb_translation_t *tr, const tb_assignment_t *assignment, tb_post_t *post) {
    const tb_target_t *target = tr->target;
    post->endpoint = TB_ENDPOINT_CHAT;
    writer_t w = {
        .tr = tr,
        .out = &post->body,
        .is_deepseek = is_deepseek(tr),
        .is_gemini = tb_str_starts(target->model, "gemini-") ||
                     tb_url_is_within(&target->base_url, "generativelanguage.googleapis.com"),
        .has_mistral_rules = assignment->cutbacks & TB_STRICT_FORM || is_mistral(tr),
        .is_strict = assignment->cutbacks & TB_STRICT_FORM,
        .tool_rules = tb_openai_tool_rules(tr, assignment->cutbacks),
    };
    if (w.has_mistral_rules)
        assignment = tb_strict_form_ids(tr->pool, assignment);
    if (w.is_strict)
        assignment = tb_strict_form_no_system(tr->pool, assignment);
    /* Mistral's own server reports the usage unasked, and refuses to be asked. */
    const bool asks_for_usage = !(assignment->cutbacks & TB_NO_OPTIONAL_FIELDS) &&
                                !tb_url_is_within(&target->base_url, "mistral.ai");
    w.name_rules = (tb_name_rules_t){NAME_MAX_LEN, .starts_with_letter = w.is_gemini};
    w.image_limits = (tb_image_limits_t){IMAGE_BYTES_MAX, UINT32_MAX, .no_gif = w.is_gemini};
    TB_JSON_DOCUMENT (w.out) {
        tb_json_add_bool(w.out, "stream", true);
        if (asks_for_usage)
            TB_JSON_IN_OBJECT (w.out, "stream_options")
                tb_json_add_bool(w.out, "include_usage", true);
        tb_json_add_uint(w.out, tb_openai_limit_field(target), target->max_tokens);
        tb_json_add_string(w.out, "model", target->model);
        if (assignment->tool_count > 0)
            TB_JSON_IN_ARRAY (w.out, "tools")
                for (size_t i = 0; i < assignment->tool_count; i++)
                    put_tool(&w, &assignment->tools[i]);
        TB_JSON_IN_ARRAY (w.out, "messages")
            put_messages(&w, assignment);
        tb_encode_extra(w.out, tr->extra, NULL);
    }
}
