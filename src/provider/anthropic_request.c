#include "provider/anthropic_request.h"

#include "core/utf8.h"
#include "provider/render.h"
#include "json/json.h"

#include <string.h>

#define ID_MAX_LEN 128
#define IMAGE_BYTES_MAX (10 * TB_MIB / 4 * 3) /* The limit is on the base64. */
#define IMAGE_SIDE_MAX 8000
#define MANY_IMAGES 20 /* With more in one request, a lower limit holds. */
#define MANY_IMAGES_SIDE_MAX 2000
#define CACHE_MARK ",\"cache_control\":{\"type\":\"ephemeral\"}"

static const tb_name_rules_t name_rules = {.max = 128};

typedef struct {
    tb_translation_t *tr;
    tb_buf_t *out;
    tb_image_limits_t image_limits;
    const char *open_role; /* Of the message that is being written, or NULL before the first. */
    tb_hash_t prefix;      /* Of the first `hashed` bytes. */
    size_t hashed;
    size_t marks[2]; /* Places inside the last blocks of the last two user messages, or 0. */
    bool has_marks;  /* Not where the model's extra settings ask for caching themselves. */
    /* The type that those give to "thinking". */
    bool is_budgeted, is_disabled;
    bool in_tool_loop;      /* The last user message holds results. */
    bool loop_has_thinking; /* The answer that began it starts with some. */
} writer_t;

static tb_image_limits_t image_limits_for(const tb_assignment_t *assignment) {
    tb_image_limits_t limits = {.bytes = IMAGE_BYTES_MAX, .side = IMAGE_SIDE_MAX};
    size_t count = 0;
    for (size_t i = 0; i < assignment->message_count; i++) {
        const tb_message_t *msg = &assignment->messages[i];
        for (size_t j = 0; j < msg->block_count; j++)
            count +=
                msg->blocks[j].type == TB_IMAGE && tb_render_image_type(&msg->blocks[j], limits);
    }
    if (count > MANY_IMAGES)
        limits.side = MANY_IMAGES_SIDE_MAX;
    return limits;
}

static void put_image(writer_t *w, const tb_block_t *image) {
    const char *type = tb_render_image_type(image, w->image_limits);
    if (!type) {
        tb_render_text(w->out, tb_render_image_note(w->tr->pool, image, w->image_limits));
        return;
    }
    tb_json_put_comma(w->out);
    tb_buf_printf(w->out,
                  "{\"type\":\"image\",\"source\":{\"type\":\"base64\",\"media_type\":\"%s\","
                  "\"data\":\"",
                  type);
    tb_base64_encode(w->out, image->data);
    tb_buf_puts(w->out, "\"}}");
}

static void put_blocks(writer_t *w, const tb_message_t *msg) {
    for (size_t i = 0; i < msg->block_count; i++) {
        if (msg->blocks[i].type == TB_TEXT)
            tb_render_text(w->out, msg->blocks[i].data);
        else if (msg->role == TB_ASSISTANT)
            tb_render_text(w->out, TB_STR(TB_ASSISTANT_IMAGE));
        else
            put_image(w, &msg->blocks[i]);
    }
}

static void put_id(tb_buf_t *out, tb_str_t id) {
    tb_render_id(out, id, id.len <= ID_MAX_LEN && tb_str_is_word(id, "_-"));
}

static void put_call(tb_buf_t *out, const tb_tool_call_t *call) {
    tb_json_put_comma(out);
    tb_buf_puts(out, "{\"type\":\"tool_use\",\"id\":");
    put_id(out, call->id);
    tb_buf_puts(out, ",\"name\":");
    tb_tool_name_put(out, call->name, name_rules);
    tb_buf_puts(out, ",\"input\":");
    tb_buf_add(out, call->input.len ? call->input : TB_STR("{}"));
    tb_buf_puts(out, "}");
}

static void put_result(writer_t *w, const tb_message_t *msg) {
    tb_json_put_comma(w->out);
    tb_buf_puts(w->out, "{\"type\":\"tool_result\",\"tool_use_id\":");
    put_id(w->out, msg->call_id);
    if (msg->block_count > 0 || msg->is_error) {
        tb_buf_puts(w->out, ",\"content\":[");
        put_blocks(w, msg);
        if (msg->block_count == 0)
            tb_render_text(w->out, TB_STR(TB_NO_OUTPUT));
        tb_buf_puts(w->out, "]");
    }
    tb_buf_puts(w->out, msg->is_error ? ",\"is_error\":true}" : "}");
}

/* Writes a call, and returns whether its id and name are still those that the model gave it. */
static bool replay_call(tb_buf_t *out, const tb_tool_call_t *call, tb_str_t made) {
    const size_t start = out->len;
    put_call(out, call);
    const tb_str_t sent = tb_str_skip(tb_buf_str(out), start + (out->data[start] == ','));
    return tb_str_eq(tb_json_member(sent, "id"), tb_json_member(made, "id")) &&
           tb_str_eq(tb_json_member(sent, "name"), tb_json_member(made, "name"));
}

/* Writes the message as the model made it. Returns false, having written some, if it has changed in
 * a way that its signatures would not survive. */
static bool replay(tb_buf_t *out, const tb_message_t *msg, tb_str_t blocks) {
    if (msg->block_count > 1 || (msg->block_count == 1 && msg->blocks[0].type != TB_TEXT))
        return false;
    tb_str_t text = msg->block_count ? msg->blocks[0].data : TB_STR("");
    const size_t made = msg->block_count ? tb_render_all_text_bytes(blocks) : 0;
    if (made > text.len)
        return false;
    size_t added = text.len - made; /* An agent's name, before the text. */
    bool changed = false;
    size_t calls = 0, end = out->len;
    for (tb_str_t block; tb_json_next_item(&blocks, &block);) {
        const tb_str_t type = tb_json_member(block, "type");
        if (tb_str_is(type, "\"tool_use\"")) {
            if (calls == msg->call_count)
                break;
            changed |= !replay_call(out, &msg->calls[calls++], block);
            end = out->len;
        } else if (tb_str_is(type, "\"text\"")) {
            const tb_str_t part = tb_render_take(&text, added + tb_render_text_bytes(block));
            changed |= added > 0 || tb_utf8_blank(part);
            added = 0;
            if (tb_utf8_blank(part))
                continue;
            tb_render_text(out, part);
            end = out->len;
        } else if (changed) {
            return false;
        } else {
            tb_json_put_comma(out);
            tb_buf_add(out, block);
        }
    }
    out->len = end; /* A message may not end in thinking. */
    return text.len == 0 && calls == msg->call_count;
}

/* With a budget, a tool loop is one turn that must start with thinking. Where there is none to
 * replay, the loop goes on without the setting, and then may hold no thinking at all. */
static bool must_not_think(const writer_t *w) {
    return w->is_budgeted && w->in_tool_loop && !w->loop_has_thinking;
}

static bool starts_with_thinking(tb_str_t blocks) {
    return tb_str_starts(blocks, "{\"type\":\"thinking\"") ||
           tb_str_starts(blocks, "{\"type\":\"redacted_thinking\"");
}

/* Whether the answer, written from `start` on, begins a loop that will go without the setting. */
static bool begins_plain_loop(const writer_t *w, size_t start) {
    return w->is_budgeted && !w->in_tool_loop &&
           !starts_with_thinking(tb_str_skip(tb_buf_str(w->out), start));
}

/* Thinking is valid only after the very prompt that it followed. Where that has changed it is left
 * out, which changes the prefix of later thinking in turn. */
static void put_answer(writer_t *w, const tb_message_t *msg, bool follows_prefix) {
    const tb_str_t state = tb_render_own_state(msg, w->tr->target);
    const size_t start = w->out->len;
    const bool may_think = !w->is_disabled && !must_not_think(w);
    if (follows_prefix && may_think && tb_str_has(tb_json_member(state, "prefix"), w->prefix.hex) &&
        replay(w->out, msg, tb_json_member(state, "blocks")) && !begins_plain_loop(w, start))
        return;
    w->out->len = start;
    put_blocks(w, msg);
    for (size_t i = 0; i < msg->call_count; i++)
        put_call(w->out, &msg->calls[i]);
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
    tb_buf_puts(w->out, "]}");
}

/* Neighbours of one role become one message, and results are the user's. */
static void put_message(writer_t *w, const tb_message_t *msg) {
    if (msg->role != TB_TOOL && msg->block_count == 0 && msg->call_count == 0)
        return;
    const char *role = msg->role == TB_ASSISTANT ? "assistant" : "user";
    const bool opens = !w->open_role || strcmp(w->open_role, role) != 0;
    if (opens) {
        close_message(w);
        tb_json_put_comma(w->out);
        tb_buf_puts(w->out, "{\"role\":\"");
        tb_buf_puts(w->out, role);
        tb_buf_puts(w->out, "\",\"content\":[");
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

/* One mark stores this prompt. The other is where the last request had its own, which a mark at the
 * end would not find behind many blocks. They move, so they go in after the hashing. */
static void insert_marks(writer_t *w) {
    const tb_str_t mark = TB_STR(CACHE_MARK);
    for (size_t i = TB_COUNT(w->marks); i-- > 0 && w->marks[i] > 0;) {
        tb_buf_reserve(w->out, mark.len);
        char *place = w->out->data + w->marks[i];
        memmove(place + mark.len, place, w->out->len - w->marks[i]);
        memcpy(place, mark.ptr, mark.len);
        w->out->len += mark.len;
    }
}

static void close_marked_list(writer_t *w) {
    tb_buf_puts(w->out, w->has_marks ? CACHE_MARK "}]" : "}]");
}

static void put_tools(writer_t *w, const tb_assignment_t *assignment) {
    for (size_t i = 0; i < assignment->tool_count; i++) {
        tb_buf_puts(w->out, i == 0 ? ",\"tools\":[{" : "},{");
        tb_render_tool(w->tr, w->out, &assignment->tools[i], name_rules, "input_schema");
    }
    if (assignment->tool_count > 0)
        close_marked_list(w);
}

tb_hash_t tb_anthropic_request(tb_translation_t *tr, const tb_assignment_t *assignment,
                               tb_post_t *post) {
    post->path = "/v1/messages";
    post->key_prefix = "x-api-key: ";
    post->header = "anthropic-version: 2023-06-01";
    const tb_str_t thinking = tb_json_member(tb_json_member(tr->extra, "thinking"), "type");
    writer_t w = {
        .tr = tr,
        .out = &post->body,
        .image_limits = image_limits_for(assignment),
        .has_marks = tb_json_member(tr->extra, "cache_control").len == 0,
        .is_budgeted = tb_str_is(thinking, "\"enabled\""),
        .is_disabled = tb_str_is(thinking, "\"disabled\""),
    };
    tb_buf_printf(w.out, "{\"stream\":true,\"max_tokens\":%u", tr->target->max_tokens);
    tb_json_put_field(w.out, "model", tr->target->model);
    w.hashed = w.out->len;
    put_tools(&w, assignment);
    if (!tb_utf8_blank(assignment->system)) {
        tb_buf_puts(w.out, ",\"system\":[{\"type\":\"text\"");
        tb_json_put_field(w.out, "text", assignment->system);
        close_marked_list(&w);
    }
    tb_buf_puts(w.out, ",\"messages\":[");
    for (size_t i = 0; i < assignment->message_count; i++)
        put_message(&w, &assignment->messages[i]);
    close_message(&w);
    tb_buf_puts(w.out, "]");
    tb_render_extra(w.out, tr->extra, must_not_think(&w) ? "thinking" : NULL);
    tb_buf_puts(w.out, "}");
    if (w.has_marks)
        insert_marks(&w);
    return w.prefix;
}
