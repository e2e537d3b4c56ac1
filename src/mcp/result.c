#include "mcp/result.h"

#include "core/crypto.h"
#include "core/utf8.h"
#include "history/image.h"
#include "history/message_json.h"
#include "history/pdf.h"
#include "mcp/protocol.h"
#include "mcp/redact.h"
#include "mcp/structured.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#define IMAGES_MAX 100 /* PDFs count too. */
/* About 64,000 tokens, which leaves room in the context of most models. */
#define TEXT_MAX (256 * TB_KIB)
#define ERROR_MAX (16 * TB_KIB)

typedef struct {
    tb_pool_t *pool;
    const tb_mcp_settings_t *settings;
    bool is_error;
    tb_block_t blocks[2 * IMAGES_MAX + 2];
    size_t block_count, image_count;
    tb_buf_t text; /* The text collected since the last image. */
    bool has_line;
    size_t kept_bytes, cut_bytes; /* Of all text so far. */
} renderer_t;

static void add_line(renderer_t *r, tb_str_t line) {
    if (r->has_line)
        tb_buf_puts(&r->text, "\n");
    r->has_line = true;
    tb_buf_add(&r->text, line);
}

static tb_str_t redacted_text(const renderer_t *r) {
    return (r->is_error ? tb_mcp_redact_error : tb_mcp_redact)(r->pool, r->settings,
                                                               tb_buf_str(&r->text), SIZE_MAX);
}

/* The text is cut only after its secrets are removed, since half a secret would not be found. */
static void end_text(renderer_t *r) {
    const tb_str_t text = redacted_text(r);
    const tb_str_t kept = tb_utf8_cut(text, r->cut_bytes > 0 ? 0 : TEXT_MAX - r->kept_bytes);
    r->kept_bytes += kept.len;
    r->cut_bytes += text.len - kept.len;
    if (kept.len > 0)
        r->blocks[r->block_count++] = (tb_block_t){TB_TEXT, .data = kept};
    r->text.len = 0;
    r->has_line = false;
}

static void add_cut_note(renderer_t *r) {
    const tb_str_t note =
        tb_pool_printf(r->pool,
                       "[The result was cut at the limit of %zu KiB, and %zu more bytes were left "
                       "out. To see them, ask the tool for less at a time.]",
                       TEXT_MAX / TB_KIB, r->cut_bytes);
    r->blocks[r->block_count++] = (tb_block_t){TB_TEXT, .data = note};
}

/* Adds a line such as "[what: value, value]", with the values that `item` has for `keys`. `keys`
 * ends with NULL. */
static void add_note(renderer_t *r, const char *what, const tb_json_t *item,
                     const char *const *keys) {
    add_line(r, TB_STR("["));
    tb_buf_puts(&r->text, what);
    for (const char *separator = ": "; *keys; keys++) {
        const tb_str_t value = tb_json_get_string(item, *keys);
        if (value.len == 0)
            continue;
        tb_buf_puts(&r->text, separator);
        tb_buf_add(&r->text, value);
        separator = ", ";
    }
    tb_buf_puts(&r->text, "]");
}

static bool add_media(renderer_t *r, tb_block_t block) {
    if (r->image_count == IMAGES_MAX || tb_mcp_contains_token(r->settings, block.data))
        return false;
    end_text(r);
    r->blocks[r->block_count++] = block;
    r->image_count++;
    return true;
}

static bool add_image(renderer_t *r, tb_str_t base64) {
    tb_str_t bytes;
    tb_image_t image;
    return tb_base64_decode(r->pool, base64, &bytes) && tb_image_inspect(bytes, &image) &&
           add_media(r, (tb_block_t){TB_IMAGE, bytes, .media_type = tb_str(image.media_type)});
}

static bool add_pdf(renderer_t *r, tb_str_t base64) {
    tb_str_t bytes;
    return tb_base64_decode(r->pool, base64, &bytes) && tb_pdf_find(bytes).len > 0 &&
           add_media(r, (tb_block_t){TB_PDF, bytes, .media_type = TB_STR(TB_PDF_MEDIA_TYPE)});
}

static void add_resource(renderer_t *r, const tb_json_t *resource) {
    static const char *const keys[] = {"uri", "mimeType", NULL};
    if (tb_json_is(tb_json_get(resource, "text"), TB_JSON_STRING)) {
        add_note(r, "Resource", resource, keys);
        add_line(r, tb_json_get_string(resource, "text"));
    } else if (!add_image(r, tb_json_get_string(resource, "blob")) &&
               !add_pdf(r, tb_json_get_string(resource, "blob"))) {
        add_note(r, "A binary resource was left out", resource, keys);
    }
}

static void add_item(renderer_t *r, const tb_json_t *item) {
    static const char *const media[] = {"mimeType", NULL};
    const tb_str_t type = tb_json_get_string(item, "type");
    if (tb_str_is(type, "text")) {
        add_line(r, tb_json_get_string(item, "text"));
    } else if (tb_str_is(type, "image")) {
        if (!add_image(r, tb_json_get_string(item, "data")))
            add_note(r, "An image that cannot be shown was left out", item, media);
    } else if (tb_str_is(type, "audio")) {
        add_note(r, "Some audio was left out", item, media);
    } else if (tb_str_is(type, "resource_link")) {
        add_note(r, "Link", item,
                 (const char *const[]){"uri", "name", "mimeType", "description", NULL});
    } else if (tb_str_is(type, "resource")) {
        add_resource(r, tb_json_get(item, "resource"));
    } else {
        add_note(r, "Content of an unknown type was left out", item,
                 (const char *const[]){"type", NULL});
    }
}

static bool show_image(void *renderer, tb_str_t base64) {
    return add_image(renderer, base64);
}

static void add_structured(renderer_t *r, const tb_json_t *structured, const tb_json_t *content) {
    tb_buf_t text = {0}, rest = {0};
    for (size_t i = 0; i < r->block_count; i++)
        if (r->blocks[i].type == TB_TEXT)
            tb_buf_add(&text, r->blocks[i].data);
    tb_buf_add(&text, redacted_text(r));
    tb_mcp_structured_put(&rest, structured,
                          &(tb_mcp_shown_t){content, tb_buf_str(&text), show_image, r});
    if (rest.len > 0)
        add_line(r, tb_buf_str(&rest));
    tb_buf_free(&text);
    tb_buf_free(&rest);
}

static void put_body(tb_buf_t *out, const tb_block_t *blocks, size_t count, bool is_error) {
    TB_JSON_DOCUMENT (out) {
        tb_json_add_bool(out, "is_error", is_error);
        tb_blocks_put(out, blocks, count);
    }
}

void tb_mcp_result_put(tb_buf_t *out, const tb_mcp_settings_t *settings, const tb_json_t *json) {
    renderer_t r = {tb_pool_new(), settings, .is_error = tb_json_get_bool(json, "isError")};
    const tb_json_t *content = tb_json_get(json, "content");
    TB_JSON_EACH_ITEM (item, content)
        add_item(&r, item);
    if (content && !tb_json_is(content, TB_JSON_ARRAY) && !tb_json_is(content, TB_JSON_NULL))
        add_line(&r, content->span);
    const tb_json_t *structured = tb_json_get_given(json, "structuredContent");
    if (structured)
        add_structured(&r, structured, content);
    end_text(&r);
    if (r.cut_bytes > 0)
        add_cut_note(&r);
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
