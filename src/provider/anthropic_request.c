#include "provider/anthropic_request.h"

#include "core/utf8.h"
#include "provider/anthropic_options.h"
#include "provider/cloud.h"
#include "provider/encode.h"
#include "provider/strict_form.h"
#include "json/json.h"

#include <string.h>

#define ID_MAX_LEN 128
#define TITLE_MAX 500
#define IMAGE_BYTES_MAX (10 * TB_MIB / 4 * 3) /* The limit is on the base64. */
#define BEDROCK_IMAGE_BYTES_MAX (5 * TB_MIB / 4 * 3)
#define IMAGE_SIDE_MAX 8000
#define MANY_IMAGES 20 /* With more in one request, a lower limit holds. */
#define MANY_IMAGES_SIDE_MAX 2000

static const tb_name_rules_t name_rules = {.max = 128};

typedef struct {
    tb_translation_t *tr;
    tb_buf_t *out;
    tb_image_limits_t image_limits;
    const char *open_role; /* Of the message that is being written, or NULL before the first. */
    tb_hash_t prefix;      /* Of the first `hashed` bytes. */
    size_t hashed;
    size_t marks[2]; /* Offsets for the cache marks in the last two user messages, or 0. */
    bool has_marks;  /* False after a refusal, or if the model's `extra` sets up caching. */
    /* Whether the model thinks within a budget, or not at all. */
    bool is_budgeted, is_disabled;
    bool in_tool_loop;      /* The last user message holds tool results. */
    bool loop_has_thinking; /* The answer that began the loop starts with thinking. */
} writer_t;

static tb_image_limits_t image_limits_for(const tb_target_t *target,
                                          const tb_assignment_t *assignment) {
    tb_image_limits_t limits = {.bytes = IMAGE_BYTES_MAX, .side = IMAGE_SIDE_MAX};
    if (tb_cloud_of(&target->base_url) == TB_BEDROCK)
        limits.bytes = BEDROCK_IMAGE_BYTES_MAX;
    size_t count = 0;
    for (size_t i = 0; i < assignment->message_count; i++) {
        const tb_message_t *msg = &assignment->messages[i];
        for (size_t j = 0; j < msg->block_count; j++)
            count +=
                msg->blocks[j].type == TB_IMAGE && tb_encode_image_type(&msg->blocks[j], limits);
    }
    if (count > MANY_IMAGES)
        limits.side = MANY_IMAGES_SIDE_MAX;
    return limits;
}

static void put_image(writer_t *w, const tb_block_t *image) {
    const char *type = tb_encode_image_type(image, w->image_limits);
    if (!type) {
        tb_encode_text(w->out, tb_encode_image_note(w->tr->pool, image, w->image_limits));
        return;
    }
    TB_JSON_IN_OBJECT (w->out, NULL) {
        tb_json_add_cstring(w->out, "type", "image");
        TB_JSON_IN_OBJECT (w->out, "source") {
            tb_json_add_cstring(w->out, "type", "base64");
            tb_json_add_cstring(w->out, "media_type", type);
            tb_json_add_base64(w->out, "data", TB_STR(""), image->data);
        }
    }
}

static void put_pdf(writer_t *w, const tb_block_t *pdf) {
    TB_JSON_IN_OBJECT (w->out, NULL) {
        tb_json_add_cstring(w->out, "type", "document");
        tb_json_add_optional(w->out, "title", tb_utf8_cut(pdf->name, TITLE_MAX));
        TB_JSON_IN_OBJECT (w->out, "source") {
            tb_json_add_cstring(w->out, "type", "base64");
            tb_json_add_cstring(w->out, "media_type", "application/pdf");
            tb_json_add_base64(w->out, "data", TB_STR(""), pdf->data);
        }
    }
}

static void put_blocks(writer_t *w, const tb_message_t *msg) {
    for (size_t i = 0; i < msg->block_count; i++) {
        if (msg->blocks[i].type == TB_TEXT)
            tb_encode_text(w->out, msg->blocks[i].data);
        else if (msg->role == TB_ASSISTANT)
            tb_encode_text(w->out, TB_STR(TB_ASSISTANT_IMAGE));
        else if (msg->blocks[i].type == TB_PDF)
            put_pdf(w, &msg->blocks[i]);
        else
            put_image(w, &msg->blocks[i]);
    }
}

static tb_str_t sent_id(const writer_t *w, tb_str_t id) {
    return tb_encode_id(w->tr->pool, id, id.len <= ID_MAX_LEN && tb_str_is_word(id, "_-"));
}

static tb_str_t sent_name(const writer_t *w, const tb_tool_call_t *call) {
    return tb_tool_name_legalize(w->tr->pool, call->name, name_rules);
}

static void put_call(writer_t *w, const tb_tool_call_t *call) {
    TB_JSON_IN_OBJECT (w->out, NULL) {
        tb_json_add_cstring(w->out, "type", "tool_use");
        tb_json_add_string(w->out, "id", sent_id(w, call->id));
        tb_json_add_string(w->out, "name", sent_name(w, call));
        tb_json_add_raw(w->out, "input", tb_encode_input(w->tr, call));
    }
}

static void put_result(writer_t *w, const tb_message_t *msg) {
    TB_JSON_IN_OBJECT (w->out, NULL) {
        tb_json_add_cstring(w->out, "type", "tool_result");
        tb_json_add_string(w->out, "tool_use_id", sent_id(w, msg->call_id));
        if (msg->block_count > 0 || msg->is_error) {
            TB_JSON_IN_ARRAY (w->out, "content") {
                put_blocks(w, msg);
                if (msg->block_count == 0)
                    tb_encode_text(w->out, TB_STR(TB_NO_OUTPUT));
            }
        }
        tb_json_add_flag(w->out, "is_error", msg->is_error);
    }
}

/* Whether a call is still sent with the id and name that the model gave it in `block`. */
static bool is_call_unchanged(const writer_t *w, const tb_tool_call_t *call,
                              const tb_json_t *block) {
    return tb_str_eq(sent_id(w, call->id), tb_json_get_string(block, "id")) &&
           tb_str_eq(sent_name(w, call), tb_json_get_string(block, "name"));
}

/* Writes an answer with its thinking, in the order of `blocks` from its provider state. Returns
 * false, having written a part, if the message has changed in a way that breaks a signature. */
static bool replay(writer_t *w, const tb_message_t *msg, const tb_json_t *blocks) {
    if (msg->block_count > 1 || (msg->block_count == 1 && msg->blocks[0].type != TB_TEXT))
        return false;
    tb_buf_t *out = w->out;
    tb_str_t text = msg->block_count ? msg->blocks[0].data : TB_STR("");
    const size_t made = msg->block_count ? tb_encode_all_text_bytes(blocks) : 0;
    if (made > text.len)
        return false;
    size_t added = text.len - made; /* An agent's name, before the text. */
    bool changed = false;
    size_t calls = 0, end = out->len;
    TB_JSON_EACH_ITEM (block, blocks) {
        const tb_str_t type = tb_json_get_string(block, "type");
        if (tb_str_is(type, "tool_use")) {
            if (calls == msg->call_count)
                break;
            changed |= !is_call_unchanged(w, &msg->calls[calls], block);
            put_call(w, &msg->calls[calls++]);
            end = out->len;
        } else if (tb_str_is(type, "text")) {
            const tb_str_t part = tb_encode_take(&text, added + tb_json_get_count(block, "bytes"));
            changed |= added > 0 || tb_utf8_blank(part);
            added = 0;
            if (tb_utf8_blank(part))
                continue;
            tb_encode_text(out, part);
            end = out->len;
        } else if (changed) {
            return false;
        } else {
            tb_json_add_raw(out, NULL, block->span);
        }
    }
    out->len = end; /* A message may not end in thinking. */
    return text.len == 0 && calls == msg->call_count;
}

/* With a thinking budget, Anthropic takes a tool loop for one turn, which must start with thinking.
 * If the loop's first answer has no thinking to send back, the rest of the loop goes without the
 * "thinking" setting, and must then hold no thinking at all. */
static bool must_not_think(const writer_t *w) {
    return w->is_budgeted && w->in_tool_loop && !w->loop_has_thinking;
}

static bool starts_with_thinking(tb_str_t blocks) {
    return tb_str_starts(blocks, "{\"type\":\"thinking\"") ||
           tb_str_starts(blocks, "{\"type\":\"redacted_thinking\"");
}

/* Whether the answer that was written from `start` on begins such a loop without thinking. */
static bool begins_plain_loop(const writer_t *w, size_t start) {
    return w->is_budgeted && !w->in_tool_loop &&
           !starts_with_thinking(tb_str_skip(tb_buf_str(w->out), start));
}

/* Thinking is valid only after exactly the prompt that it followed. If that prompt has changed, the
 * thinking is left out, which in turn changes the prefix of all later thinking. */
static void put_answer(writer_t *w, const tb_message_t *msg, bool follows_prefix) {
    const tb_json_t *state = tb_encode_own_state(w->tr, msg);
    const size_t start = w->out->len;
    const bool may_think = !w->is_disabled && !must_not_think(w);
    if (follows_prefix && may_think &&
        tb_str_is(tb_json_get_string(state, "prefix"), w->prefix.hex) &&
        replay(w, msg, tb_json_get(state, "blocks")) && !begins_plain_loop(w, start))
        return;
    w->out->len = start;
    put_blocks(w, msg);
    for (size_t i = 0; i < msg->call_count; i++)
        put_call(w, &msg->calls[i]);
}

static void extend_prefix(writer_t *w) {
    const tb_hash_t pair[] = {w->prefix, tb_sha256(tb_str_skip(tb_buf_str(w->out), w->hashed))};
    w->prefix = tb_sha256((tb_str_t){(const char *)pair, sizeof pair});
    w->hashed = w->out->len;
}

static void close_message(writer_t *w) {
    if (!w->open_role)
        return;
    if (strcmp(w->open_role, "user") == 0) {
        w->marks[0] = w->marks[1];
        w->marks[1] = w->out->len - 1;
        extend_prefix(w);
    }
    tb_json_close_array(w->out);
    tb_json_close_object(w->out);
}

/* Consecutive messages of one role become one message. Tool results have the user's role. */
static void put_message(writer_t *w, const tb_message_t *msg) {
    if (msg->role != TB_TOOL && msg->block_count == 0 && msg->call_count == 0)
        return;
    const char *role = msg->role == TB_ASSISTANT ? "assistant" : "user";
    const bool opens = !w->open_role || strcmp(w->open_role, role) != 0;
    if (opens) {
        close_message(w);
        tb_json_open_object(w->out, NULL);
        tb_json_add_cstring(w->out, "role", role);
        tb_json_open_array(w->out, "content");
        w->open_role = role;
    }
    const size_t start = w->out->len;
    if (msg->role == TB_ASSISTANT)
        put_answer(w, msg, opens);
    else if (msg->role == TB_TOOL)
        put_result(w, msg);
    else
        put_blocks(w, msg);
    if (opens && msg->role != TB_ASSISTANT)
        w->in_tool_loop = msg->role == TB_TOOL;
    else if (opens && !w->in_tool_loop)
        w->loop_has_thinking = starts_with_thinking(tb_str_skip(tb_buf_str(w->out), start));
}

static void put_cache_mark(tb_buf_t *out) {
    TB_JSON_IN_OBJECT (out, "cache_control")
        tb_json_add_cstring(out, "type", "ephemeral");
}

/* Anthropic caches the prompt up to each mark. The last mark stores this prompt. The other stands
 * where the previous request had its last, because Anthropic looks back only a few blocks from a
 * mark for a cached prompt. The marks move with every request, so they are inserted after hashing.
 */
static void insert_marks(writer_t *w) {
    /* The mark is written at the end, after a member as in its real places, and moved from there.
     */
    const size_t body_len = w->out->len;
    put_cache_mark(w->out);
    const tb_str_t mark = tb_pool_copy(w->tr->pool, tb_str_skip(tb_buf_str(w->out), body_len));
    w->out->len = body_len;
    for (size_t i = TB_COUNT(w->marks); i-- > 0 && w->marks[i] > 0;) {
        tb_buf_reserve(w->out, mark.len);
        char *place = w->out->data + w->marks[i];
        memmove(place + mark.len, place, w->out->len - w->marks[i]);
        memcpy(place, mark.ptr, mark.len);
        w->out->len += mark.len;
    }
}

static void put_tools(writer_t *w, const tb_assignment_t *assignment) {
    if (assignment->tool_count == 0)
        return;
    const tb_tool_rules_t rules = {{.property_names = TB_ANTHROPIC_NAMES},
                                   .is_simple = assignment->cutbacks & TB_SIMPLE_SCHEMAS};
    TB_JSON_IN_ARRAY (w->out, "tools") {
        for (size_t i = 0; i < assignment->tool_count; i++) {
            TB_JSON_IN_OBJECT (w->out, NULL) {
                tb_encode_tool(w->tr, w->out, &assignment->tools[i], name_rules, rules,
                               "input_schema");
                if (w->has_marks && i + 1 == assignment->tool_count)
                    put_cache_mark(w->out);
            }
        }
    }
}

static void put_system(writer_t *w, tb_str_t system) {
    if (tb_utf8_blank(system))
        return;
    TB_JSON_IN_ARRAY (w->out, "system") {
        TB_JSON_IN_OBJECT (w->out, NULL) {
            tb_json_add_cstring(w->out, "type", "text");
            tb_json_add_string(w->out, "text", system);
            if (w->has_marks)
                put_cache_mark(w->out);
        }
    }
}

static void put_messages(writer_t *w, const tb_assignment_t *assignment) {
    const tb_message_t *msgs = assignment->messages;
    for (size_t i = 0; i < assignment->message_count; i++) {
        if (assignment->cutbacks & TB_STRICT_FORM && i > 0 && msgs[i - 1].role == TB_TOOL &&
            msgs[i].role == TB_USER)
            put_message(w, tb_strict_form_after_results());
        put_message(w, &msgs[i]);
    }
    close_message(w);
}

tb_hash_t tb_anthropic_request(tb_translation_t *tr, const tb_assignment_t *assignment,
                               tb_post_t *post) {
    static const char *const headers[] = {TB_ANTHROPIC_VERSION_LINE, NULL};
    post->endpoint = TB_ENDPOINT_MESSAGES;
    post->headers = headers;
    if (assignment->cutbacks & TB_STRICT_FORM)
        assignment = tb_strict_form_ids(tr->pool, assignment);
    const uint32_t token_limit = tb_encode_token_limit(tr, &assignment->options);
    tb_anthropic_plan_t plan = tb_anthropic_plan(tr, assignment);
    writer_t w = {
        .tr = tr,
        .out = &post->body,
        .image_limits = image_limits_for(tr->target, assignment),
        .has_marks = !(assignment->cutbacks & TB_NO_OPTIONAL_FIELDS) &&
                     !tb_json_get(tr->extra, "cache_control"),
        .is_budgeted = plan.thinking == TB_THINKING_BUDGETED,
        .is_disabled = plan.thinking == TB_THINKING_DISABLED,
    };
    TB_JSON_DOCUMENT (w.out) {
        tb_json_add_bool(w.out, "stream", true);
        tb_json_add_uint(w.out, "max_tokens", token_limit);
        tb_json_add_string(w.out, "model", tr->target->model);
        w.hashed = w.out->len;
        put_tools(&w, assignment);
        put_system(&w, assignment->system);
        TB_JSON_IN_ARRAY (w.out, "messages")
            put_messages(&w, assignment);
        plan.omits_setting |= must_not_think(&w);
        if (plan.budget > 0 && must_not_think(&w))
            tb_encode_note(tr, "reasoning was left out, since this tool loop began without it");
        tb_anthropic_put_plan(tr, w.out, &plan, name_rules);
        if (w.has_marks)
            insert_marks(&w);
    }
    return w.prefix;
}
