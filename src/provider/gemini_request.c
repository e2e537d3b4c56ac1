#include "provider/gemini_request.h"

#include "conf/extra.h"
#include "core/crypto.h"
#include "core/utf8.h"
#include "provider/render.h"
#include "json/json.h"

static const tb_name_rules_t name_rules = {.max = 64, .starts_with_letter = true};
static const tb_image_limits_t image_limits = {
    .bytes = 20 * TB_MIB, .side = UINT32_MAX, .no_gif = true};

typedef struct {
    tb_pool_t *pool;
    const tb_target_t *target;
    tb_buf_t *out;
    /* The last answer, whose calls the results that follow it belong to. */
    const tb_message_t *answer;
    bool *call_has_id;
} writer_t;

static void open_content(writer_t *w, const char *role) {
    tb_json_put_comma(w->out);
    tb_buf_printf(w->out, "{\"role\":\"%s\",\"parts\":[", role);
}

static void close_part(tb_buf_t *out, tb_str_t signature) {
    if (signature.len > 0)
        tb_buf_printf(out, ",\"thoughtSignature\":%.*s", TB_FMT(signature));
    tb_buf_puts(out, "}");
}

static void put_text(tb_buf_t *out, tb_str_t text, tb_str_t signature) {
    if (text.len == 0 && signature.len == 0)
        return;
    tb_json_put_comma(out);
    tb_buf_puts(out, "{\"text\":");
    tb_json_put(out, text);
    close_part(out, signature);
}

/* Gemini pairs calls and results by order, so an id goes only to the model that gave it. */
static void put_call_name(writer_t *w, size_t index) {
    const tb_tool_call_t *call = &w->answer->calls[index];
    tb_buf_puts(w->out, "\"name\":");
    tb_tool_name_put(w->out, call->name, name_rules);
    if (w->call_has_id[index])
        tb_json_put_field(w->out, "id", call->id);
}

static void put_call(writer_t *w, size_t index, tb_str_t signature) {
    const tb_str_t input = w->answer->calls[index].input;
    tb_json_put_comma(w->out);
    tb_buf_puts(w->out, "{\"functionCall\":{");
    put_call_name(w, index);
    tb_buf_puts(w->out, ",\"args\":");
    tb_buf_add(w->out, input.len ? input : TB_STR("{}"));
    tb_buf_puts(w->out, "}");
    close_part(w->out,
               index == 0 && signature.len == 0 ? TB_STR("\"" TB_NO_SIGNATURE "\"") : signature);
}

/* Each signature goes back on the part that it came on, and on no more text than it came with. */
static void put_answer(writer_t *w, const tb_message_t *msg) {
    w->answer = msg;
    w->call_has_id = TB_NEW(w->pool, bool, msg->call_count);
    tb_str_t text = tb_render_plain(w->pool, msg, TB_ASSISTANT_IMAGE);
    tb_str_t parts = tb_json_member(tb_render_own_state(msg, w->target), "parts");
    const size_t made = tb_render_all_text_bytes(parts);
    if (made > text.len)
        parts = TB_STR("");
    size_t plain = parts.len ? text.len - made : text.len; /* Such as an agent's name. */
    size_t calls = 0;
    for (bool more = true; more;) {
        tb_str_t part = {0};
        more = tb_json_next_item(&parts, &part);
        const tb_str_t signature = tb_json_member(part, "signature");
        const tb_str_t thought = tb_json_member(part, "thought");
        const tb_str_t has_id = tb_json_member(part, "call_has_id");
        if (more && signature.len == 0 && has_id.len == 0) {
            plain += tb_render_text_bytes(part);
            continue;
        }
        put_text(w->out, tb_render_take(&text, more ? plain : text.len), TB_STR(""));
        plain = 0;
        if (thought.len > 0) {
            tb_json_put_comma(w->out);
            tb_buf_printf(w->out, "{\"thought\":true,\"text\":%.*s", TB_FMT(thought));
            close_part(w->out, signature);
        } else if (has_id.len == 0) {
            put_text(w->out, tb_render_take(&text, tb_render_text_bytes(part)), signature);
        } else if (calls < msg->call_count) {
            w->call_has_id[calls] = tb_str_is(has_id, "true");
            put_call(w, calls++, signature);
        }
    }
    while (calls < msg->call_count)
        put_call(w, calls++, TB_STR(""));
}

static void put_result(writer_t *w, const tb_message_t *msg, size_t index) {
    tb_json_put_comma(w->out);
    tb_buf_puts(w->out, "{\"functionResponse\":{");
    put_call_name(w, index);
    tb_buf_printf(w->out, ",\"response\":{\"%s\":", msg->is_error ? "error" : "output");
    tb_json_put(w->out, tb_render_plain(w->pool, msg, TB_IMAGE_FOLLOWS));
    tb_buf_puts(w->out, "}}}");
}

static void put_image(writer_t *w, const tb_block_t *image) {
    const char *type = tb_render_image_type(image, image_limits);
    if (!type) {
        put_text(w->out, tb_render_image_note(w->pool, image, image_limits), TB_STR(""));
        return;
    }
    tb_json_put_comma(w->out);
    tb_buf_printf(w->out, "{\"inlineData\":{\"mimeType\":\"%s\",\"data\":\"", type);
    tb_base64_encode(w->out, image->data);
    tb_buf_puts(w->out, "\"}}");
}

static void put_user_parts(writer_t *w, const tb_message_t *msg) {
    for (size_t i = 0; i < msg->block_count; i++) {
        const tb_block_t *block = &msg->blocks[i];
        if (msg->role == TB_TOOL && block->type == TB_IMAGE)
            put_text(w->out, TB_STR(TB_TOOL_IMAGE), TB_STR(""));
        if (block->type == TB_IMAGE)
            put_image(w, block);
        else if (msg->role == TB_USER)
            put_text(w->out, block->data, TB_STR(""));
    }
}

/* Results have a turn to themselves, since it must have as many parts as there were calls. Their
 * images follow with the user's own words: not every model takes one inside a result. */
static void put_user_side(writer_t *w, const tb_message_t *msgs, size_t count) {
    const size_t calls = w->answer ? w->answer->call_count : 0;
    if (calls > 0) {
        open_content(w, "user");
        for (size_t i = 0; i < calls && i < count; i++)
            put_result(w, &msgs[i], i);
        tb_buf_puts(w->out, "]}");
    }
    const size_t start = w->out->len;
    open_content(w, "user");
    const size_t empty = w->out->len;
    for (size_t i = 0; i < count; i++)
        put_user_parts(w, &msgs[i]);
    if (w->out->len == empty)
        w->out->len = start;
    else
        tb_buf_puts(w->out, "]}");
}

/* A turn with calls must follow one of the user's, so neighbouring answers become one. */
static void put_model_side(writer_t *w, const tb_message_t *msgs, size_t count) {
    open_content(w, "model");
    for (size_t i = 0; i < count; i++)
        put_answer(w, &msgs[i]);
    tb_buf_puts(w->out, "]}");
}

/* The controller may name the model, and must not choose another path with it. */
static const char *path_for(tb_pool_t *pool, tb_str_t model) {
    static const char collection[] = "models/";
    if (tb_str_starts(model, collection))
        model = tb_str_skip(model, sizeof collection - 1);
    tb_buf_t escaped = {0};
    for (size_t i = 0; i < model.len; i++) {
        const tb_str_t byte = {model.ptr + i, 1};
        if (tb_str_is_word(byte, "._-"))
            tb_buf_add(&escaped, byte);
        else
            tb_buf_printf(&escaped, "%%%02X", (unsigned char)*byte.ptr);
    }
    const tb_str_t path = tb_pool_printf(pool, "/v1beta/%s%.*s:streamGenerateContent?alt=sse",
                                         collection, TB_FMT(tb_buf_str(&escaped)));
    tb_buf_free(&escaped);
    return path.ptr;
}

void tb_gemini_request(tb_translation_t *tr, const tb_assignment_t *assignment, tb_post_t *post) {
    post->path = path_for(tr->pool, tr->target->model);
    post->key_prefix = "x-goog-api-key: ";
    writer_t w = {.pool = tr->pool, .target = tr->target, .out = &post->body};
    tb_buf_printf(w.out, "{\"generationConfig\":{\"maxOutputTokens\":%u", tr->target->max_tokens);
    tb_render_extra(w.out, tb_extra_member(tr->extra, "generationConfig"), NULL);
    tb_buf_puts(w.out, "}");
    tb_render_extra(w.out, tr->extra, "generationConfig");
    for (size_t i = 0; i < assignment->tool_count; i++) {
        tb_buf_puts(w.out, i == 0 ? ",\"tools\":[{\"functionDeclarations\":[{" : ",{");
        tb_render_tool(tr, w.out, &assignment->tools[i], name_rules, "parametersJsonSchema");
        tb_buf_puts(w.out, i + 1 == assignment->tool_count ? "}]}]" : "}");
    }
    if (!tb_utf8_blank(assignment->system)) {
        tb_buf_puts(w.out, ",\"systemInstruction\":{\"parts\":[");
        put_text(w.out, assignment->system, TB_STR(""));
        tb_buf_puts(w.out, "]}");
    }
    tb_buf_puts(w.out, ",\"contents\":[");
    for (size_t at = 0, count; (count = tb_render_side(assignment, at)) > 0; at += count) {
        const tb_message_t *msgs = assignment->messages + at;
        (msgs->role == TB_ASSISTANT ? put_model_side : put_user_side)(&w, msgs, count);
    }
    tb_buf_puts(w.out, "]}");
}
