#include "mcp/listing.h"

#include "history/limits.h"
#include "mcp/protocol.h"
#include "mcp/redact.h"

#include <stdlib.h>

#define PAGES_MAX 100
#define TOOLS_MAX 4096 /* Counted before the allowlist is applied. */
#define DESCRIPTION_MAX (64 * TB_KIB)
#define SCHEMA_MAX (256 * TB_KIB)
#define CURSOR_MAX (64 * TB_KIB)
/* How long a list is cached if it has no ttlMs, or 0, which many servers send by default. */
#define DEFAULT_TTL (60 * TB_SECOND)

struct tb_mcp_listing {
    tb_mcp_session_t *session; /* Kept alive by the reference that `request` has. */
    tb_mcp_request_t *request;
    tb_mcp_listed_t *done;
    void *ctx;
    tb_mcp_tools_t tools;
    size_t size;
    tb_str_t cursors[PAGES_MAX]; /* The cursors seen so far, as JSON text. */
    size_t cursor_count;
};

void tb_mcp_tools_free(tb_mcp_tools_t *tools) {
    tb_pool_free(tools->pool);
    free(tools->items);
    *tools = (tb_mcp_tools_t){0};
}

/* Checks `text` and stores it in `schema`. Returns why the schema is unusable, or NULL. */
static const char *read_schema(const tb_mcp_listing_t *listing, tb_pool_t *scratch,
                               const tb_mcp_settings_t *settings, tb_str_t text, tb_str_t *schema) {
    tb_err_t err;
    if (text.len > SCHEMA_MAX)
        return "its inputSchema is too large";
    if (text.len == 0 || tb_str_is(text, "null"))
        text = TB_STR("{\"type\":\"object\"}");
    if (!tb_json_object_text(listing->tools.pool,
                             tb_mcp_redact(scratch, settings, text, SCHEMA_MAX), schema, &err))
        return "its inputSchema is no JSON object, or is nested too deeply";
    if (listing->session->dialect == TB_MCP_STATELESS &&
        !tb_mcp_header_params(&(tb_mcp_headers_t){.pool = scratch}, *schema, TB_STR("{}")))
        return "its inputSchema has an invalid x-mcp-header";
    return NULL;
}

static void read_tool(tb_mcp_listing_t *listing, const tb_mcp_settings_t *settings,
                      const tb_json_t *json) {
    tb_mcp_tools_t *tools = &listing->tools;
    tb_pool_t *scratch = tb_pool_new();
    const tb_str_t name = tb_json_get_string(json, "name");
    const tb_str_t description =
        tb_mcp_redact(scratch, settings, tb_json_get_string(json, "description"), DESCRIPTION_MAX);
    tb_mcp_tool_t item = {
        .tool = {tb_pool_copy(tools->pool, tb_mcp_redact(scratch, settings, name, TB_LABEL_MAX)),
                 tb_pool_copy(tools->pool, description), .is_remote = true},
        .is_read_only = tb_json_get_bool(tb_json_get(json, "annotations"), "readOnlyHint")};
    if (name.len == 0 || !tb_str_eq(name, tb_str(item.tool.name.ptr)))
        item.unusable_reason = "its name is empty or too long, or holds a NUL or the token";
    else
        item.unusable_reason =
            read_schema(listing, scratch, settings, tb_json_get_span(json, "inputSchema"),
                        &item.tool.parameters);
    tb_pool_free(scratch);
    listing->size += item.tool.name.len + description.len + item.tool.parameters.len;
    tools->items = tb_grow(tools->items, tools->count, &tools->capacity, sizeof item);
    tools->items[tools->count++] = item;
}

static void read_page(tb_mcp_listing_t *listing, const tb_mcp_reply_t *reply) {
    tb_mcp_tools_t *tools = &listing->tools;
    TB_JSON_EACH_ITEM (item, tb_json_get(reply->json, "tools")) {
        if (tools->count == TOOLS_MAX || listing->size > TB_MCP_REPLY_MAX) {
            tools->incomplete_reason = "it is too long";
            break;
        }
        read_tool(listing, reply->settings, item);
    }
    const tb_ms_t ttl = (tb_ms_t)tb_json_get_count(reply->json, "ttlMs");
    const tb_ms_t expires = tb_clock_now() + (ttl > 0 ? ttl : DEFAULT_TTL);
    if (!tools->expires || expires < tools->expires)
        tools->expires = expires;
}

/* Returns why the next page must not be requested with `cursor`, or NULL if it may be. */
static const char *check_cursor(const tb_mcp_listing_t *listing, tb_str_t cursor) {
    for (size_t i = 0; i < listing->cursor_count; i++)
        if (tb_str_eq(listing->cursors[i], cursor))
            return "a cursor came twice";
    if (cursor.len > CURSOR_MAX)
        return "a cursor is too long";
    return listing->cursor_count + 1 == PAGES_MAX
               ? "it has more than " TB_TEXT_OF(PAGES_MAX) " pages"
               : NULL;
}

static void finish(tb_mcp_listing_t *listing, const char *error) {
    listing->done(listing->ctx, listing->tools, error);
    free(listing);
}

static tb_mcp_done_t on_page;

static void request_page(tb_mcp_listing_t *listing, tb_str_t params) {
    listing->request = tb_mcp_request(listing->session,
                                      &(tb_mcp_request_options_t){"tools/list", params,
                                                                  .limit = TB_MCP_REQUEST_LIMIT,
                                                                  .done = on_page, .ctx = listing});
}

static void on_page(void *ctx, const tb_mcp_reply_t *reply) {
    tb_mcp_listing_t *listing = ctx;
    tb_mcp_tools_t *tools = &listing->tools;
    if (reply->outcome != TB_MCP_ANSWERED ||
        !tb_json_is(tb_json_get(reply->json, "tools"), TB_JSON_ARRAY)) {
        tb_mcp_tools_free(tools);
        tools->was_server_busy =
            reply->outcome == TB_MCP_TIMED_OUT || reply->status == 429 || reply->status >= 500;
        finish(listing, reply->cause ? reply->cause : "its answer to tools/list has no list");
        return;
    }
    read_page(listing, reply);
    const tb_str_t cursor = tb_json_get_span(reply->json, "nextCursor");
    const bool has_more = cursor.len > 0 && !tb_str_is(cursor, "null");
    if (has_more && !tools->incomplete_reason)
        tools->incomplete_reason = check_cursor(listing, cursor);
    if (!has_more || tools->incomplete_reason) {
        tools->instructions = tb_pool_copy(tools->pool, listing->session->instructions);
        finish(listing, NULL);
        return;
    }
    listing->cursors[listing->cursor_count++] = tb_pool_copy(tools->pool, cursor);
    tb_buf_t params = {0};
    tb_json_add_raw(&params, "cursor", cursor);
    request_page(listing, tb_buf_str(&params));
    tb_buf_free(&params);
}

tb_mcp_listing_t *tb_mcp_list(tb_mcp_session_t *session, tb_mcp_listed_t *done, void *ctx) {
    tb_mcp_listing_t *listing = tb_alloc(sizeof *listing);
    *listing = (tb_mcp_listing_t){
        .session = session, .done = done, .ctx = ctx, .tools = {.pool = tb_pool_new()}};
    request_page(listing, TB_STR(""));
    return listing;
}

void tb_mcp_listing_cancel(tb_mcp_listing_t *listing) {
    if (!listing)
        return;
    tb_mcp_request_cancel(listing->request);
    tb_mcp_tools_free(&listing->tools);
    free(listing);
}
