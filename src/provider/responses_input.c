#include "provider/responses_input.h"

#include "core/map.h"
#include "core/utf8.h"
#include "provider/strict_form.h"

#define ID_MAX_LEN 64

static const tb_image_limits_t image_limits = {.bytes = 20 * TB_MIB, .side = UINT32_MAX};

typedef struct {
    tb_translation_t *tr;
    tb_buf_t *out;
    tb_name_rules_t name_rules;
    /* Roles alternate, content is a string wherever it can be, and a result holds only text. */
    bool is_strict;
    tb_map_t item_ids; /* Of the answers so far. */
} writer_t;

static void put_call_id(writer_t *w, tb_str_t id) {
    const bool is_legal = id.len <= ID_MAX_LEN && tb_str_is_visible(id);
    tb_json_add_string(w->out, "call_id", tb_encode_id(w->tr->pool, id, is_legal));
}

static void open_item(tb_buf_t *out, const char *type) {
    tb_json_open_object(out, NULL);
    tb_json_add_cstring(out, "type", type);
}

/* ---- The user's side ---- */

static void put_text(writer_t *w, tb_str_t text) {
    open_item(w->out, "input_text");
    tb_json_add_string(w->out, "text", text);
    tb_json_close_object(w->out);
}

static void put_image(writer_t *w, const tb_block_t *image) {
    const char *type = tb_encode_image_type(image, image_limits);
    if (!type) {
        put_text(w, tb_encode_image_note(w->tr->pool, image, image_limits));
        return;
    }
    open_item(w->out, "input_image");
    tb_json_add_cstring(w->out, "detail", "auto");
    tb_json_add_base64(w->out, "image_url", tb_pool_printf(w->tr->pool, "data:%s;base64,", type),
                       image->data);
    tb_json_close_object(w->out);
}

static void put_pdf(writer_t *w, const tb_block_t *pdf) {
    open_item(w->out, "input_file");
    tb_json_add_string(w->out, "filename", pdf->name.len > 0 ? pdf->name : TB_STR("document.pdf"));
    tb_json_add_base64(w->out, "file_data", TB_STR("data:application/pdf;base64,"), pdf->data);
    tb_json_close_object(w->out);
}

static void put_part(writer_t *w, const tb_block_t *block) {
    if (block->type == TB_TEXT)
        put_text(w, block->data);
    else if (block->type == TB_PDF)
        put_pdf(w, block);
    else
        put_image(w, block);
}

static bool is_all_text(const tb_message_t *msgs, size_t count) {
    for (const tb_message_t *msg = msgs; msg < msgs + count; msg++)
        for (size_t i = 0; i < msg->block_count; i++)
            if (msg->blocks[i].type != TB_TEXT)
                return false;
    return true;
}

/* The text of those messages that have `role`, a paragraph each. */
static tb_str_t joined_text(tb_pool_t *pool, const tb_message_t *msgs, size_t count,
                            tb_role_t role) {
    if (count == 1 && msgs->role == role)
        return tb_encode_plain(pool, msgs, TB_ASSISTANT_IMAGE);
    tb_buf_t joined = {0};
    for (const tb_message_t *msg = msgs; msg < msgs + count; msg++) {
        if (msg->role != role || msg->block_count == 0)
            continue;
        tb_buf_puts(&joined, joined.len > 0 ? "\n\n" : "");
        tb_buf_add(&joined, tb_encode_plain(pool, msg, TB_ASSISTANT_IMAGE));
    }
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&joined));
    tb_buf_free(&joined);
    return text;
}

/* A result has no flag for an error. */
static void put_result(writer_t *w, const tb_message_t *msg) {
    open_item(w->out, "function_call_output");
    put_call_id(w, msg->call_id);
    if (w->is_strict || is_all_text(msg, 1)) {
        const tb_str_t text = tb_encode_plain(w->tr->pool, msg, TB_IMAGE_FOLLOWS);
        tb_buf_t output = {0};
        tb_buf_puts(&output, msg->is_error ? "Error: " : "");
        tb_buf_add(&output, text.len > 0 ? text : TB_STR(TB_NO_OUTPUT));
        tb_json_add_string(w->out, "output", tb_buf_str(&output));
        tb_buf_free(&output);
    } else {
        TB_JSON_IN_ARRAY (w->out, "output") {
            if (msg->is_error)
                put_text(w, TB_STR("Error: "));
            for (size_t i = 0; i < msg->block_count; i++)
                put_part(w, &msg->blocks[i]);
        }
    }
    tb_json_close_object(w->out);
}

/* Of a result, only what is not text belongs to the user's message. */
static void put_user_parts(writer_t *w, const tb_message_t *msg) {
    for (size_t i = 0; i < msg->block_count; i++) {
        if (msg->role == TB_TOOL && msg->blocks[i].type == TB_TEXT)
            continue;
        if (msg->role == TB_TOOL)
            put_text(w, tb_str(msg->blocks[i].type == TB_PDF ? TB_TOOL_PDF : TB_TOOL_IMAGE));
        put_part(w, &msg->blocks[i]);
    }
}

static void put_user_message(writer_t *w, const tb_message_t *msgs, size_t count) {
    open_item(w->out, "message");
    tb_json_add_cstring(w->out, "role", "user");
    if (is_all_text(msgs, count) && (w->is_strict || msgs->block_count == 1)) {
        tb_json_add_string(w->out, "content", joined_text(w->tr->pool, msgs, count, TB_USER));
    } else {
        TB_JSON_IN_ARRAY (w->out, "content")
            for (size_t i = 0; i < count; i++)
                put_user_parts(w, &msgs[i]);
    }
    tb_json_close_object(w->out);
}

/* ---- The assistant's side ---- */

/* In the next two functions, `id` is the item's own id, or empty. A message with one must have the
 * form in which it came. */
static void put_answer_text(writer_t *w, tb_str_t text, tb_str_t id, tb_str_t phase) {
    open_item(w->out, "message");
    tb_json_add_cstring(w->out, "role", "assistant");
    tb_json_add_optional(w->out, "phase", phase);
    if (id.len == 0) {
        tb_json_add_string(w->out, "content", text);
    } else {
        tb_json_add_string(w->out, "id", id);
        tb_json_add_cstring(w->out, "status", "completed");
        TB_JSON_IN_ARRAY (w->out, "content") {
            open_item(w->out, "output_text");
            tb_json_add_string(w->out, "text", text);
            tb_json_add_raw(w->out, "annotations", TB_STR("[]"));
            tb_json_close_object(w->out);
        }
    }
    tb_json_close_object(w->out);
}

static void put_call(writer_t *w, const tb_tool_call_t *call, tb_str_t id) {
    open_item(w->out, "function_call");
    tb_json_add_optional(w->out, "id", id);
    put_call_id(w, call->id);
    tb_json_add_string(w->out, "name",
                       tb_tool_name_legalize(w->tr->pool, call->name, w->name_rules));
    tb_json_add_string(w->out, "arguments", tb_encode_input(w->tr, call));
    tb_json_close_object(w->out);
}

/* Only the last of consecutive answers can have calls, since results follow calls at once. */
static void put_plain_answer(writer_t *w, const tb_message_t *msgs, size_t count) {
    const tb_str_t text = joined_text(w->tr->pool, msgs, count, TB_ASSISTANT);
    if (text.len > 0)
        put_answer_text(w, text, TB_STR(""), TB_STR(""));
    const tb_message_t *last = &msgs[count - 1];
    for (size_t i = 0; i < last->call_count; i++)
        put_call(w, &last->calls[i], TB_STR(""));
}

/* False if the request has this id already. An agent may send one answer twice. */
static bool claim_id(writer_t *w, tb_str_t id) {
    if (id.len == 0)
        return true;
    char *key = (char *)tb_pool_copy(w->tr->pool, id).ptr;
    if (tb_map_get(&w->item_ids, key))
        return false;
    tb_map_add(&w->item_ids, key);
    return true;
}

/* Writes an answer in the order of `items`, from its provider state. Returns false, having written
 * a part, if they do not fit the message. */
static bool replay(writer_t *w, const tb_message_t *msg, const tb_json_t *items) {
    tb_str_t text = tb_encode_plain(w->tr->pool, msg, TB_ASSISTANT_IMAGE);
    const size_t made = text.len > 0 ? tb_encode_all_text_bytes(items) : 0;
    if (made > text.len)
        return false;
    size_t added = text.len - made; /* An agent's name, before the text. */
    size_t calls = 0;
    TB_JSON_EACH_ITEM (item, items) {
        const tb_str_t type = tb_json_get_string(item, "type");
        const tb_str_t id = tb_json_get_string(item, "id");
        if (!claim_id(w, id))
            return false;
        if (tb_str_is(type, "reasoning")) {
            tb_json_add_raw(w->out, NULL, item->span);
        } else if (tb_str_is(type, "function_call")) {
            if (calls == msg->call_count)
                return false;
            put_call(w, &msg->calls[calls++], id);
        } else {
            const tb_str_t part = tb_encode_take(&text, added + tb_json_get_count(item, "bytes"));
            added = 0;
            if (part.len > 0 || id.len > 0)
                put_answer_text(w, part, id, tb_json_get_string(item, "phase"));
        }
    }
    return text.len == 0 && calls == msg->call_count;
}

static void put_answer(writer_t *w, const tb_message_t *msg) {
    const tb_json_t *items = tb_json_get(tb_encode_own_state(w->tr, msg), "items");
    const size_t start = w->out->len;
    if (items && replay(w, msg, items))
        return;
    w->out->len = start;
    put_plain_answer(w, msg, 1);
}

/* ---- The conversation ---- */

static void put_message(writer_t *w, const tb_message_t *msg) {
    if (msg->role == TB_ASSISTANT)
        put_answer(w, msg);
    else if (msg->role == TB_TOOL)
        put_result(w, msg);
    else
        put_user_message(w, msg, 1);
}

/* Writes what lies between two answers: the results, then one message of the user's. */
static void put_strict_user_side(writer_t *w, const tb_message_t *msgs, size_t count) {
    size_t results = 0;
    while (results < count && msgs[results].role == TB_TOOL)
        put_result(w, &msgs[results++]);
    if (results == count && is_all_text(msgs, count))
        return;
    if (results > 0)
        put_plain_answer(w, tb_strict_form_after_results(), 1);
    put_user_message(w, msgs, count);
}

void tb_responses_put_input(tb_translation_t *tr, tb_buf_t *out, const tb_assignment_t *assignment,
                            tb_name_rules_t name_rules) {
    writer_t w = {tr, out, name_rules, .is_strict = assignment->cutbacks & TB_STRICT_FORM};
    for (size_t at = 0, count; (count = tb_encode_run_length(assignment, at)) > 0; at += count) {
        const tb_message_t *msgs = assignment->messages + at;
        if (w.is_strict && msgs->role != TB_ASSISTANT)
            put_strict_user_side(&w, msgs, count);
        else if (w.is_strict && count > 1)
            put_plain_answer(&w, msgs, count);
        else
            for (size_t i = 0; i < count; i++)
                put_message(&w, &msgs[i]);
    }
    tb_map_clear(&w.item_ids);
}
