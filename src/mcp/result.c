#include "mcp/result.h"

#include "core/crypto.h"
#include "history/image.h"
#include "history/message_json.h"
#include "mcp/protocol.h"
#include "mcp/scrub.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#define IMAGES_MAX 100
#define ERROR_MAX (16 * TB_KIB)

typedef struct {
    tb_pool_t *pool;
    const tb_mcp_settings_t *settings;
    bool is_error;
    tb_block_t blocks[2 * IMAGES_MAX + 1];
    size_t block_count, image_count;
    tb_buf_t text; /* Since the last image. */
    bool has_line;
} renderer_t;

static void add_line(renderer_t *r, tb_str_t line) {
    if (r->has_line)
        tb_buf_puts(&r->text, "\n");
    r->has_line = true;
    tb_buf_add(&r->text, line);
}

static void end_text(renderer_t *r) {
    const tb_str_t text = (r->is_error ? tb_mcp_scrub_error : tb_mcp_scrub)(
        r->pool, r->settings, tb_buf_str(&r->text), TB_MCP_REPLY_MAX);
    if (text.len > 0)
        r->blocks[r->block_count++] = (tb_block_t){TB_TEXT, .data = text};
    r->text.len = 0;
    r->has_line = false;
}

/* A line in brackets, with those members of `item` that it has. `keys` ends with NULL. */
static void add_note(renderer_t *r, const char *what, const json_t *item, const char *const *keys) {
    add_line(r, TB_STR("["));
    tb_buf_puts(&r->text, what);
    for (const char *joint = ": "; *keys; keys++) {
        const tb_str_t value = tb_json_text(item, *keys);
        if (value.len == 0)
            continue;
        tb_buf_puts(&r->text, joint);
        tb_buf_add(&r->text, value);
        joint = ", ";
    }
    tb_buf_puts(&r->text, "]");
}

static bool add_image(renderer_t *r, tb_str_t base64) {
    tb_str_t bytes;
    tb_image_t image;
    if (r->image_count == IMAGES_MAX || !tb_base64_decode(r->pool, base64, &bytes) ||
        !tb_image_inspect(bytes, &image) || tb_mcp_contains_token(r->settings, bytes))
        return false;
    end_text(r);
    r->blocks[r->block_count++] = (tb_block_t){TB_IMAGE, bytes, tb_str(image.media_type)};
    r->image_count++;
    return true;
}

static void add_resource(renderer_t *r, const json_t *resource) {
    static const char *const keys[] = {"uri", "mimeType", NULL};
    if (json_is_string(json_object_get(resource, "text"))) {
        add_note(r, "Resource", resource, keys);
        add_line(r, tb_json_text(resource, "text"));
    } else if (!add_image(r, tb_json_text(resource, "blob"))) {
        add_note(r, "A binary resource was left out", resource, keys);
    }
}

static void add_item(renderer_t *r, const json_t *item) {
    static const char *const media[] = {"mimeType", NULL};
    const tb_str_t type = tb_json_text(item, "type");
    if (tb_str_is(type, "text")) {
        add_line(r, tb_json_text(item, "text"));
    } else if (tb_str_is(type, "image")) {
        if (!add_image(r, tb_json_text(item, "data")))
            add_note(r, "An image that cannot be shown was left out", item, media);
    } else if (tb_str_is(type, "audio")) {
        add_note(r, "Some audio was left out", item, media);
    } else if (tb_str_is(type, "resource_link")) {
        add_note(r, "Link", item,
                 (const char *const[]){"uri", "name", "mimeType", "description", NULL});
    } else if (tb_str_is(type, "resource")) {
        add_resource(r, json_object_get(item, "resource"));
    } else {
        add_note(r, "Content of an unknown type was left out", item,
                 (const char *const[]){"type", NULL});
    }
}

/* Servers should repeat the structured content in a text item, and the model needs it once. */
static bool is_repeated(const json_t *structured, const json_t *content) {
    bool is_found = false;
    for (size_t i = 0; i < json_array_size(content) && !is_found; i++) {
        tb_err_t err;
        const tb_str_t text = tb_json_text(json_array_get(content, i), "text");
        json_t *json = tb_json_parse(text, &err);
        /* A value that is no object is often wrapped as {"result":...}. */
        const json_t *sole =
            json_object_size(structured) == 1 ? json_object_get(structured, "result") : NULL;
        is_found = json_equal(json, structured) || json_equal(json, sole) ||
                   (json_is_string(sole) && tb_str_eq(text, tb_json_text(structured, "result")));
        json_decref(json);
    }
    return is_found;
}

static void put_body(tb_buf_t *out, const tb_block_t *blocks, size_t count, bool is_error) {
    tb_buf_printf(out, "{\"is_error\":%s", is_error ? "true" : "false");
    tb_blocks_put(out, blocks, count);
    tb_buf_puts(out, "}");
}

void tb_mcp_result_put(tb_buf_t *out, const tb_mcp_settings_t *settings, const json_t *json,
                       tb_str_t text) {
    renderer_t r = {tb_pool_new(), settings,
                    .is_error = json_is_true(json_object_get(json, "isError"))};
    const json_t *content = json_object_get(json, "content");
    for (size_t i = 0; i < json_array_size(content); i++)
        add_item(&r, json_array_get(content, i));
    if (content && !json_is_array(content) && !json_is_null(content))
        add_line(&r, tb_json_member(text, "content"));
    const json_t *structured = json_object_get(json, "structuredContent");
    if (structured && !json_is_null(structured) && !is_repeated(structured, content))
        add_line(&r, tb_json_member(text, "structuredContent"));
    end_text(&r);
    put_body(out, r.blocks, r.block_count, r.is_error);
    tb_buf_free(&r.text);
    tb_pool_free(r.pool);
    if (out->len < TB_MCP_REPLY_MAX)
        return;
    tb_buf_free(out);
    tb_mcp_error_put(out, "The tool ran, but its result is larger than the limit of %zu MiB.",
                     TB_MCP_REPLY_MAX / TB_MIB);
}

void tb_mcp_error_put(tb_buf_t *out, const char *format, ...) {
    char text[ERROR_MAX];
    va_list args;
    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    put_body(out, &(tb_block_t){TB_TEXT, .data = tb_str(text)}, 1, true);
}
