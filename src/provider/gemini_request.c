#include "provider/gemini_request.h"

#include "core/crypto.h"
#include "core/utf8.h"
#include "protocol/model_traits.h"
#include "provider/encode.h"
#include "provider/gemini_options.h"
#include "provider/strict_form.h"
#include "json/json.h"

static const tb_name_rules_t name_rules = {.max = 64, .starts_with_letter = true};
static const tb_image_limits_t image_limits = {
    .bytes = 20 * TB_MIB, .side = UINT32_MAX, .no_gif = true};

typedef struct {
    tb_translation_t *tr;
    tb_buf_t *out;
    /* The last answer so far. The results that follow it belong to its calls. */
    const tb_message_t *answer;
    bool *call_has_id;
    bool is_strict; /* Roles must alternate, even after results. */
    bool has_media_in_results;
} writer_t;

static void open_content(writer_t *w, const char *role) {
    tb_json_open_object(w->out, NULL);
    tb_json_add_cstring(w->out, "role", role);
    tb_json_open_array(w->out, "parts");
}

static void close_content(writer_t *w) {
    tb_json_close_array(w->out);
    tb_json_close_object(w->out);
}

static void put_text(tb_buf_t *out, tb_str_t text, tb_str_t signature) {
    if (text.len == 0 && signature.len == 0)
        return;
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_string(out, "text", text);
        tb_json_add_optional(out, "thoughtSignature", signature);
    }
}

static void put_thought(tb_buf_t *out, tb_str_t text, tb_str_t signature) {
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_bool(out, "thought", true);
        tb_json_add_string(out, "text", text);
        tb_json_add_optional(out, "thoughtSignature", signature);
    }
}

/* Gemini pairs calls and results by order, so an id goes only to the model that gave it. */
static void put_call_name(writer_t *w, size_t index) {
    const tb_tool_call_t *call = &w->answer->calls[index];
    tb_json_add_string(w->out, "name", tb_tool_name_legalize(w->tr->pool, call->name, name_rules));
    if (w->call_has_id[index])
        tb_json_add_string(w->out, "id", call->id);
}

static void put_call(writer_t *w, size_t index, tb_str_t signature) {
    if (index == 0 && signature.len == 0)
        signature = TB_STR(TB_NO_SIGNATURE);
    TB_JSON_IN_OBJECT (w->out, NULL) {
        TB_JSON_IN_OBJECT (w->out, "functionCall") {
            put_call_name(w, index);
            tb_json_add_raw(w->out, "args", tb_encode_input(w->tr, &w->answer->calls[index]));
        }
        tb_json_add_optional(w->out, "thoughtSignature", signature);
    }
}

/* Splits the message into the parts that its provider state lists, since each signature must go
 * back on the part that it came with. Text without a signature is joined into as few parts as
 * possible. */
static void put_answer(writer_t *w, const tb_message_t *msg) {
    w->answer = msg;
    w->call_has_id = TB_NEW(w->tr->pool, bool, msg->call_count);
    tb_str_t text = tb_encode_plain(w->tr->pool, msg, TB_ASSISTANT_IMAGE);
    const tb_json_t *parts = tb_json_get(tb_encode_own_state(w->tr, msg), "parts");
    const size_t made = tb_encode_all_text_bytes(parts);
    if (made > text.len)
        parts = NULL;
    /* Text that the model did not write, such as an agent's name, comes first. */
    size_t unsigned_bytes = parts ? text.len - made : 0;
    size_t calls = 0;
    TB_JSON_EACH_ITEM (part, parts) {
        const tb_str_t signature = tb_json_get_string(part, "signature");
        const tb_json_t *thought = tb_json_get(part, "thought");
        const tb_json_t *has_id = tb_json_get(part, "call_has_id");
        const size_t bytes = tb_json_get_count(part, "bytes");
        if (signature.len == 0 && !has_id) {
            unsigned_bytes += bytes;
            continue;
        }
        put_text(w->out, tb_encode_take(&text, unsigned_bytes), TB_STR(""));
        unsigned_bytes = 0;
        if (thought) {
            put_thought(w->out, tb_json_string(thought), signature);
        } else if (!has_id) {
            put_text(w->out, tb_encode_take(&text, bytes), signature);
        } else if (calls < msg->call_count) {
            w->call_has_id[calls] = tb_json_is_true(has_id);
            put_call(w, calls++, signature);
        }
    }
    put_text(w->out, text, TB_STR(""));
    while (calls < msg->call_count)
        put_call(w, calls++, TB_STR(""));
}

/* The media type under which an image or a PDF can be sent. NULL if it cannot, or is text. */
static const char *media_type_of(const tb_block_t *block) {
    if (block->type == TB_PDF)
        return "application/pdf";
    return block->type == TB_IMAGE ? tb_encode_image_type(block, image_limits) : NULL;
}

static void put_media(writer_t *w, const tb_block_t *block) {
    TB_JSON_IN_OBJECT (w->out, NULL) {
        TB_JSON_IN_OBJECT (w->out, "inlineData") {
            tb_json_add_cstring(w->out, "mimeType", media_type_of(block));
            tb_json_add_base64(w->out, "data", TB_STR(""), block->data);
        }
    }
}

/* For a block that is text, or that cannot be sent. */
static tb_str_t text_of(const writer_t *w, const tb_block_t *block) {
    return block->type == TB_TEXT ? block->data
                                  : tb_encode_image_note(w->tr->pool, block, image_limits);
}

/* Writes the result's images and PDFs, if it has any. Returns its other blocks, as text. */
static tb_message_t put_result_parts(writer_t *w, const tb_message_t *msg) {
    tb_message_t rest = {.blocks = TB_NEW(w->tr->pool, tb_block_t, msg->block_count)};
    for (size_t i = 0; i < msg->block_count; i++)
        if (!media_type_of(&msg->blocks[i]))
            rest.blocks[rest.block_count++].data = text_of(w, &msg->blocks[i]);
    if (rest.block_count < msg->block_count)
        TB_JSON_IN_ARRAY (w->out, "parts")
            for (size_t i = 0; i < msg->block_count; i++)
                if (media_type_of(&msg->blocks[i]))
                    put_media(w, &msg->blocks[i]);
    return rest;
}

static void put_result(writer_t *w, const tb_message_t *msg, size_t index) {
    TB_JSON_IN_OBJECT (w->out, NULL) {
        TB_JSON_IN_OBJECT (w->out, "functionResponse") {
            put_call_name(w, index);
            const tb_message_t rest = w->has_media_in_results ? put_result_parts(w, msg) : *msg;
            TB_JSON_IN_OBJECT (w->out, "response")
                tb_json_add_string(w->out, msg->is_error ? "error" : "output",
                                   tb_encode_plain(w->tr->pool, &rest, TB_IMAGE_FOLLOWS));
        }
    }
}

static void put_user_parts(writer_t *w, const tb_message_t *msg) {
    for (size_t i = 0; i < msg->block_count; i++) {
        const tb_block_t *block = &msg->blocks[i];
        if (msg->role == TB_TOOL && (block->type == TB_TEXT || w->has_media_in_results))
            continue;
        if (msg->role == TB_TOOL)
            put_text(w->out, tb_str(block->type == TB_PDF ? TB_TOOL_PDF : TB_TOOL_IMAGE),
                     TB_STR(""));
        if (media_type_of(block))
            put_media(w, block);
        else
            put_text(w->out, text_of(w, block), TB_STR(""));
    }
}

/* Results go in a content of their own, which must have as many parts as there were calls. If the
 * model takes no image or PDF inside a result, those go in the next content, with the user's own
 * words. */
static void put_user_side(writer_t *w, const tb_message_t *msgs, size_t count) {
    const size_t calls = w->answer ? w->answer->call_count : 0;
    if (calls > 0) {
        open_content(w, "user");
        for (size_t i = 0; i < calls && i < count; i++)
            put_result(w, &msgs[i], i);
        close_content(w);
    }
    const size_t start = w->out->len;
    if (calls > 0 && w->is_strict) {
        open_content(w, "model");
        put_text(w->out, TB_STR(TB_AFTER_RESULTS), TB_STR(""));
        close_content(w);
    }
    open_content(w, "user");
    const size_t empty = w->out->len;
    for (size_t i = 0; i < count; i++)
        put_user_parts(w, &msgs[i]);
    if (w->out->len == empty)
        w->out->len = start;
    else
        close_content(w);
}

/* A content with calls must follow a content of the user's, so consecutive answers become one. */
static void put_model_side(writer_t *w, const tb_message_t *msgs, size_t count) {
    open_content(w, "model");
    for (size_t i = 0; i < count; i++)
        put_answer(w, &msgs[i]);
    close_content(w);
}

tb_str_t tb_gemini_model_id(tb_str_t model) {
    return tb_str_starts(model, "models/") ? tb_str_skip(model, strlen("models/")) : model;
}

static void put_tools(writer_t *w, const tb_assignment_t *assignment) {
    const tb_tool_rules_t rules = {.is_simple = assignment->cutbacks & TB_SIMPLE_SCHEMAS};
    TB_JSON_IN_ARRAY (w->out, "tools")
        TB_JSON_IN_OBJECT (w->out, NULL)
            TB_JSON_IN_ARRAY (w->out, "functionDeclarations")
                for (size_t i = 0; i < assignment->tool_count; i++)
                    TB_JSON_IN_OBJECT (w->out, NULL)
                        tb_encode_tool(w->tr, w->out, &assignment->tools[i], name_rules, rules,
                                       "parametersJsonSchema");
}

static void put_contents(writer_t *w, const tb_assignment_t *assignment) {
    for (size_t at = 0, count; (count = tb_encode_run_length(assignment, at)) > 0; at += count) {
        const tb_message_t *msgs = assignment->messages + at;
        if (msgs->role == TB_ASSISTANT)
            put_model_side(w, msgs, count);
        else
            put_user_side(w, msgs, count);
    }
}

void tb_gemini_request(tb_translation_t *tr, const tb_assignment_t *assignment, tb_post_t *post) {
    post->endpoint = TB_ENDPOINT_GEMINI_STREAM;
    writer_t w = {.tr = tr, .out = &post->body, .is_strict = assignment->cutbacks & TB_STRICT_FORM};
    w.has_media_in_results =
        !w.is_strict && !tb_model_traits(tr->target->model).refuses_media_in_results;
    if (w.is_strict)
        assignment = tb_strict_form_no_system(tr->pool, tb_strict_form_ids(tr->pool, assignment));
    TB_JSON_DOCUMENT (w.out) {
        tb_gemini_put_options(tr, w.out, assignment, name_rules);
        if (assignment->tool_count > 0)
            put_tools(&w, assignment);
        if (!tb_utf8_blank(assignment->system))
            TB_JSON_IN_OBJECT (w.out, "systemInstruction")
                TB_JSON_IN_ARRAY (w.out, "parts")
                    put_text(w.out, assignment->system, TB_STR(""));
        TB_JSON_IN_ARRAY (w.out, "contents")
            put_contents(&w, assignment);
    }
}
