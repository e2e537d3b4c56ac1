#include "provider/openai_request.h"

#include "conf/extra.h"
#include "core/crypto.h"
#include "core/utf8.h"
#include "provider/answer_schema.h"
#include "provider/cloud.h"
#include "provider/encode.h"
#include "provider/options.h"
#include "provider/strict_form.h"
#include "json/json.h"

#include <string.h>

#define NAME_MAX_LEN 64
#define IMAGE_BYTES_MAX (20 * TB_MIB)
#define STOP_SEQUENCES_MAX 4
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

/* Whether a block that is no text can be sent as it is. */
static bool can_show(const writer_t *w, const tb_block_t *block) {
    return block->type == TB_PDF ? !w->is_deepseek
                                 : tb_encode_image_type(block, w->image_limits) != NULL;
}

/* What the model reads in place of a block that it cannot be shown. */
static tb_str_t stand_in(const writer_t *w, const tb_block_t *block) {
    if (block->type != TB_PDF)
        return tb_encode_image_note(w->tr->pool, block, w->image_limits);
    tb_options_note_left_out(w->tr, "a PDF", "the model does not take it");
    return TB_STR("[A PDF was left out: this model takes none.]");
}

/* A PDF that the user has just sent is what the turn is about. An earlier one must not block the
 * conversation, and after one from a tool the model can try another way. */
static void check_new_pdfs(const writer_t *w, const tb_message_t *last) {
    for (size_t i = 0; last->role == TB_USER && i < last->block_count; i++)
        if (last->blocks[i].type == TB_PDF && !can_show(w, &last->blocks[i]))
            tb_encode_refuse(w->tr, "this model takes no PDF; send its text, or use another model");
}

static void put_pdf(writer_t *w, const tb_block_t *pdf) {
    TB_JSON_IN_OBJECT (w->out, NULL) {
        tb_json_add_cstring(w->out, "type", "file");
        TB_JSON_IN_OBJECT (w->out, "file") {
            tb_json_add_string(w->out, "filename",
                               pdf->name.len > 0 ? pdf->name : TB_STR("document.pdf"));
            tb_json_add_base64(w->out, "file_data", TB_STR("data:application/pdf;base64,"),
                               pdf->data);
        }
    }
}

static void put_part(writer_t *w, const tb_block_t *block) {
    if (block->type == TB_TEXT || !can_show(w, block)) {
        tb_encode_text(w->out, block->type == TB_TEXT ? block->data : stand_in(w, block));
        return;
    }
    if (block->type == TB_PDF) {
        put_pdf(w, block);
        return;
    }
    const char *type = tb_encode_image_type(block, w->image_limits);
    const tb_str_t scheme = tb_pool_printf(w->tr->pool, "data:%s;base64,", type);
    TB_JSON_IN_OBJECT (w->out, NULL) {
        tb_json_add_cstring(w->out, "type", "image_url");
        TB_JSON_IN_OBJECT (w->out, "image_url")
            tb_json_add_base64(w->out, "url", scheme, block->data);
    }
}

/* A tool message has no flag for an error, and cannot hold an image or a PDF. */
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
    return msg->role == TB_USER || block->type != TB_TEXT;
}

static void put_user_parts(writer_t *w, const tb_message_t *msg) {
    for (const tb_block_t *block = msg->blocks; block < msg->blocks + msg->block_count; block++) {
        if (!goes_to_user(msg, block))
            continue;
        if (msg->role == TB_TOOL)
            tb_encode_text(w->out, tb_str(block->type == TB_PDF ? TB_TOOL_PDF : TB_TOOL_IMAGE));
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

/* The parts of the user's message as one text. None of their other blocks can be shown. */
static tb_str_t user_text(const writer_t *w, const tb_message_t *msgs, size_t count) {
    tb_pool_t *pool = w->tr->pool;
    tb_buf_t joined = {0};
    for (const tb_message_t *msg = msgs; msg < msgs + count; msg++) {
        for (size_t i = 0; i < msg->block_count; i++) {
            const tb_block_t *block = &msg->blocks[i];
            if (!goes_to_user(msg, block))
                continue;
            tb_buf_puts(&joined, joined.len > 0 ? "\n\n" : "");
            tb_buf_add(&joined, block->type == TB_TEXT ? block->data : stand_in(w, block));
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
    size_t parts = 0, shown = 0;
    const tb_block_t *last = NULL;
    for (const tb_message_t *msg = msgs; msg < msgs + count; msg++) {
        if (msg->role == TB_TOOL)
            put_result(w, msg);
        for (size_t i = 0; i < msg->block_count; i++) {
            if (goes_to_user(msg, &msg->blocks[i])) {
                last = &msg->blocks[i];
                parts++;
                shown += last->type != TB_TEXT && can_show(w, last);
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
    } else if (w->is_strict && shown == 0) {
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

/* ---- Options ---- */

static tb_options_t fit_options(tb_translation_t *tr, const tb_assignment_t *assignment) {
    const tb_json_t *effort = tb_extra_member(tr->extra, "reasoning_effort");
    tb_option_rules_t rules = {
        .model = tb_model_traits(tr->target->model),
        .stop_sequences_max = STOP_SEQUENCES_MAX,
        .sampling = tr->extra,
        .stop_sequences = tb_extra_member(tr->extra, "stop"),
        .tool_choice = tb_extra_member(tr->extra, "tool_choice"),
        .one_call = tb_extra_member(tr->extra, "parallel_tool_calls"),
        .format = tb_extra_member(tr->extra, "response_format"),
        .effort = effort ? effort : tb_extra_member(tr->extra, "reasoning"), /* OpenRouter's. */
    };
    /* The server turns an effort into a budget, and knows only the common ones. */
    if (rules.model.has_budget)
        rules.model.efforts &= ~(1U << TB_EFFORT_XHIGH | 1U << TB_EFFORT_MAX);
    tb_options_t options = tb_options_fit(tr, assignment, &rules);
    /* A router, which has a prefix in the model's name, may use Responses behind Chat. */
    const bool reasons = options.effort ? options.effort > TB_EFFORT_NONE : rules.model.reasons;
    if (reasons && rules.model.chat_tools_exclude_reasoning && assignment->tool_count > 0 &&
        !rules.effort && !model_has(tr, "/")) {
        tb_encode_note(tr, "reasoning was turned off, since this model cannot reason with tools in "
                           "Chat Completions; list responses in its api");
        options.effort = TB_EFFORT_NONE;
    } else if (reasons && options.shows_reasoning && tb_openai_is_vendor(&tr->target->base_url)) {
        tb_encode_note(tr, "this model does not show its reasoning in Chat Completions; list "
                           "responses in its api");
    }
    return options;
}

/* "auto" is the default, and some servers that take tools refuse the member. */
static void put_tool_choice(writer_t *w, const tb_options_t *options) {
    if (options->tool_choice == TB_CHOICE_NONE || options->tool_choice == TB_CHOICE_ANY)
        tb_json_add_cstring(w->out, "tool_choice",
                            options->tool_choice == TB_CHOICE_ANY ? "required" : "none");
    if (options->tool_choice == TB_CHOICE_TOOL) {
        const tb_str_t name = tb_tool_name_legalize(w->tr->pool, options->tool_name, w->name_rules);
        TB_JSON_IN_OBJECT (w->out, "tool_choice") {
            tb_json_add_cstring(w->out, "type", "function");
            TB_JSON_IN_OBJECT (w->out, "function")
                tb_json_add_string(w->out, "name", name);
        }
    }
    if (options->allows_one_call)
        tb_json_add_bool(w->out, "parallel_tool_calls", false);
}

static void put_format(writer_t *w, const tb_options_t *options) {
    if (options->schema.len == 0 && !options->wants_any_object)
        return;
    TB_JSON_IN_OBJECT (w->out, "response_format") {
        tb_json_add_cstring(w->out, "type", options->schema.len ? "json_schema" : "json_object");
        if (options->schema.len > 0) {
            TB_JSON_IN_OBJECT (w->out, "json_schema") {
                tb_json_add_cstring(w->out, "name", "answer");
                tb_json_add_raw(w->out, "schema", options->schema);
                tb_json_add_bool(w->out, "strict",
                                 tb_answer_schema_is_strict(w->tr, options->schema));
            }
        }
    }
}

static void put_options(writer_t *w, const tb_assignment_t *assignment) {
    const tb_options_t options = fit_options(w->tr, assignment);
    tb_options_put_sampling(w->out, &options, "top_p");
    tb_options_put_stop_sequences(w->out, &options, "stop");
    put_tool_choice(w, &options);
    put_format(w, &options);
    if (options.effort != TB_EFFORT_UNSET)
        tb_json_add_cstring(w->out, "reasoning_effort", tb_effort_names[options.effort]);
    tb_encode_no_store(w->tr, w->out, TB_PROTOCOL_CHAT);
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
    check_new_pdfs(&w, &assignment->messages[assignment->message_count - 1]);
    TB_JSON_DOCUMENT (w.out) {
        tb_json_add_bool(w.out, "stream", true);
        if (asks_for_usage)
            TB_JSON_IN_OBJECT (w.out, "stream_options")
                tb_json_add_bool(w.out, "include_usage", true);
        tb_json_add_uint(w.out, tb_openai_limit_field(target),
                         tb_encode_token_limit(tr, &assignment->options));
        tb_json_add_string(w.out, "model", target->model);
        if (assignment->tool_count > 0)
            TB_JSON_IN_ARRAY (w.out, "tools")
                for (size_t i = 0; i < assignment->tool_count; i++)
                    put_tool(&w, &assignment->tools[i]);
        TB_JSON_IN_ARRAY (w.out, "messages")
            put_messages(&w, assignment);
        put_options(&w, assignment);
        tb_encode_extra(w.out, tr->extra, NULL);
    }
}
