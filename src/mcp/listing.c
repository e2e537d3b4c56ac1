#include "mcp/listing.h"

#include "history/limits.h"
#include "mcp/protocol.h"
#include "mcp/scrub.h"

#include <stdlib.h>

#define PAGES_MAX 100
#define TOOLS_MAX 4096 /* Before the allowlist. */
#define DESCRIPTION_MAX (64 * TB_KIB)
#define SCHEMA_MAX (256 * TB_KIB)
#define CURSOR_MAX (64 * TB_KIB)
#define USUAL_LIFE (60 * TB_SECOND) /* For a ttlMs of 0, which many servers say by default. */

struct tb_mcp_listing {
    tb_mcp_session_t *session; /* The request holds it. */
    tb_mcp_request_t *request;
    tb_mcp_listed_t *done;
    void *ctx;
    tb_mcp_tools_t tools;
    size_t size;
    tb_str_t cursors[PAGES_MAX]; /* As JSON. */
    size_t cursor_count;
};

void tb_mcp_tools_free(tb_mcp_tools_t *tools) {
    tb_pool_free(tools->pool);
    free(tools->items);
    *tools = (tb_mcp_tools_t){0};
}

/* Returns a flaw, or NULL. */
static const char *take_schema(const tb_mcp_listing_t *listing, tb_pool_t *scratch,
                               const tb_mcp_settings_t *settings, tb_str_t text, tb_str_t *schema) {
    tb_err_t err;
    if (text.len > SCHEMA_MAX)
        return "its inputSchema is too large";
    if (text.len == 0 || tb_str_is(text, "null"))
        text = TB_STR("{\"type\":\"object\"}");
    if (!tb_json_object_text(listing->tools.pool, tb_mcp_scrub(scratch, settings, text, SCHEMA_MAX),
                             schema, &err))
        return "its inputSchema is no JSON object, or is nested too deeply";
    if (listing->session->dialect == TB_MCP_STATELESS &&
        !tb_mcp_header_params(&(tb_mcp_headers_t){.pool = scratch}, *schema, TB_STR("{}")))
        return "its inputSchema has an invalid x-mcp-header";
    return NULL;
}

static void take_tool(tb_mcp_listing_t *listing, const tb_mcp_settings_t *settings,
                      const tb_json_t *json) {
    tb_mcp_tools_t *tools = &listing->tools;
    tb_pool_t *scratch = tb_pool_new();
    const tb_str_t name = tb_json_get_string(json, "name");
    const tb_str_t description =
        tb_mcp_scrub(scratch, settings, tb_json_get_string(json, "description"), DESCRIPTION_MAX);
    tb_mcp_tool_t item = {
        .tool = {tb_pool_copy(tools->pool, tb_mcp_scrub(scratch, settings, name, TB_LABEL_MAX)),
                 tb_pool_copy(tools->pool, description), .is_remote = true}};
    if (name.len == 0 || !tb_str_eq(name, tb_str(item.tool.name.ptr)))
        item.flaw = "its name is empty or too long, or holds a NUL or the token";
    else
        item.flaw = take_schema(listing, scratch, settings, tb_json_get_span(json, "inputSchema"),
                                &item.tool.parameters);
    tb_pool_free(scratch);
    listing->size += item.tool.name.len + description.len + item.tool.parameters.len;
    tools->items = tb_grow(tools->items, tools->count, &tools->capacity, sizeof item);
    tools->items[tools->count++] = item;
}

static void take_page(tb_mcp_listing_t *listing, const tb_mcp_reply_t *reply) {
    tb_mcp_tools_t *tools = &listing->tools;
    TB_JSON_EACH_ITEM (item, tb_json_get(reply->json, "tools")) {
        if (tools->count == TOOLS_MAX || listing->size > TB_MCP_REPLY_MAX) {
            tools->cut = "it is too long";
            break;
        }
        take_tool(listing, reply->settings, item);
    }
    if (!tb_json_is(tb_json_get(reply->json, "ttlMs"), TB_JSON_NUMBER))
        return;
    const tb_ms_t life = (tb_ms_t)tb_json_get_count(reply->json, "ttlMs");
    const tb_ms_t expires = tb_clock_now() + (life > 0 ? life : USUAL_LIFE);
    if (!tools->expires || expires < tools->expires)
        tools->expires = expires;
}

/* Why the cursor is not followed, or NULL. */
static const char *refuse_cursor(const tb_mcp_listing_t *listing, tb_str_t cursor) {
    for (size_t i = 0; i < listing->cursor_count; i++)
        if (tb_str_eq(listing->cursors[i], cursor))
            return "a cursor came twice";
    if (cursor.len > CURSOR_MAX)
        return "a cursor is too long";
    return listing->cursor_count + 1 == PAGES_MAX
               ? "it has more than " TB_TEXT_OF(PAGES_MAX) " pages"
               : NULL;
}

static void finish(tb_mcp_listing_t *listing, const char *fault) {
    if (fault)
        tb_mcp_tools_free(&listing->tools);
    listing->done(listing->ctx, listing->tools, fault);
    free(listing);
}

static tb_mcp_done_t on_page;

static void ask_for_page(tb_mcp_listing_t *listing, tb_str_t params) {
    listing->request = tb_mcp_request(
        listing->session, &(tb_mcp_ask_t){"tools/list", params, .done = on_page, .ctx = listing});
}

static void on_page(void *ctx, const tb_mcp_reply_t *reply) {
    tb_mcp_listing_t *listing = ctx;
    tb_mcp_tools_t *tools = &listing->tools;
    if (reply->outcome != TB_MCP_ANSWERED ||
        !tb_json_is(tb_json_get(reply->json, "tools"), TB_JSON_ARRAY)) {
        finish(listing, reply->cause ? reply->cause : "its answer to tools/list has no list");
        return;
    }
    take_page(listing, reply);
    const tb_str_t cursor = tb_json_get_span(reply->json, "nextCursor");
    const bool has_more = cursor.len > 0 && !tb_str_is(cursor, "null");
    if (has_more && !tools->cut)
        tools->cut = refuse_cursor(listing, cursor);
    if (!has_more || tools->cut) {
        finish(listing, NULL);
        return;
    }
    listing->cursors[listing->cursor_count++] = tb_pool_copy(tools->pool, cursor);
    tb_buf_t params = {0};
    tb_json_add_raw(&params, "cursor", cursor);
    ask_for_page(listing, tb_buf_str(&params));
    tb_buf_free(&params);
}

tb_mcp_listing_t *tb_mcp_list(tb_mcp_session_t *session, tb_mcp_listed_t *done, void *ctx) {
    tb_mcp_listing_t *listing = tb_alloc(sizeof *listing);
    *listing = (tb_mcp_listing_t){
        .session = session, .done = done, .ctx = ctx, .tools = {.pool = tb_pool_new()}};
    ask_for_page(listing, TB_STR(""));
    return listing;
}

void tb_mcp_listing_cancel(tb_mcp_listing_t *listing) {
    if (!listing)
        return;
    tb_mcp_request_cancel(listing->request);
    tb_mcp_tools_free(&listing->tools);
    free(listing);
}
