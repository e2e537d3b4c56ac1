#include "mcp/offer.h"

#include "core/log.h"

#define WARNINGS_MAX 32   /* About one server. */
#define TOOL_JSON_SIZE 64 /* What surrounds a tool's own text. */

typedef struct {
    tb_mcp_offer_t *offer;
    tb_buf_t warnings;
    size_t warning_count, size;
} maker_t;

static void warn(maker_t *maker, const tb_mcp_server_t *server, tb_str_t what, const char *cause) {
    if (++maker->warning_count > WARNINGS_MAX)
        return;
    const tb_str_t line =
        tb_pool_printf(maker->offer->pool, "server \"%s\": %s: %s", server->name, what.ptr, cause);
    if (!tb_str_has(tb_buf_str(&maker->offer->warnings), line.ptr) &&
        !tb_str_has(tb_buf_str(&maker->warnings), line.ptr))
        tb_log(TB_WARN, "%s", line.ptr);
    tb_buf_printf(&maker->warnings, "%s\n", line.ptr);
}

static void leave_out(maker_t *maker, const tb_mcp_server_t *server, const tb_tool_t *tool,
                      const char *cause) {
    warn(maker, server,
         tb_pool_printf(maker->offer->pool, "the tool \"%s\" is left out", tool->name.ptr), cause);
}

size_t tb_mcp_offer_find(const tb_mcp_offer_t *offer, tb_str_t name) {
    size_t at = 0;
    while (at < offer->count && !tb_str_eq(offer->tools[at].name, name))
        at++;
    return at;
}

static void add_tool(maker_t *maker, const tb_mcp_server_t *server, const tb_tool_t *tool) {
    tb_mcp_offer_t *offer = maker->offer;
    tb_pool_t *pool = offer->pool;
    const size_t at = tb_mcp_offer_find(offer, tool->name);
    /* tb_json_size is an upper bound, and one more tool's margin covers the brackets. */
    const size_t size = tb_json_size(tool->name) + tb_json_size(tool->description) +
                        tool->parameters.len + TOOL_JSON_SIZE;
    if (at < offer->count) {
        leave_out(maker, server, tool,
                  tb_pool_printf(pool, "server \"%s\" has one of that name; allow only one of them",
                                 offer->owners[at])
                      .ptr);
    } else if (at == TB_MCP_TOOLS_MAX || maker->size + size + TOOL_JSON_SIZE > TB_MCP_REPLY_MAX) {
        warn(maker, server, TB_STR("some tools are left out"),
             "the list of all servers' tools is full; name fewer in their tools files");
    } else {
        maker->size += size;
        offer->owners[at] = tb_pool_copy(pool, tb_str(server->name)).ptr;
        offer->tools[offer->count++] =
            (tb_tool_t){tb_pool_copy(pool, tool->name), tb_pool_copy(pool, tool->description),
                        tb_pool_copy(pool, tool->parameters), .is_remote = true};
    }
}

static bool has_tool(const tb_mcp_server_t *server, tb_str_t name) {
    for (size_t i = 0; i < server->tools.count; i++)
        if (tb_str_eq(server->tools.items[i].tool.name, name))
            return true;
    return false;
}

/* A server that is down lists nothing, and has a warning of its own. */
static void check_allowlist(maker_t *maker, const tb_mcp_server_t *server) {
    if (server->tools.count == 0)
        return;
    tb_str_t rest = server->settings->allowlist;
    for (tb_str_t name; maker->warning_count < WARNINGS_MAX && tb_str_next_line(&rest, &name);) {
        name = tb_str_trim(name);
        if (name.len > 0 && !has_tool(server, name))
            warn(maker, server,
                 tb_pool_printf(maker->offer->pool, "it has no tool \"%.*s\"", TB_FMT(name)),
                 "in its file tools, write one name a line, in the server's spelling and letter "
                 "case");
    }
}

static void add_server(maker_t *maker, const tb_mcp_server_t *server) {
    maker->warning_count = 0;
    if (server->tools.cut)
        warn(maker, server, TB_STR("the rest of its list is left out"), server->tools.cut);
    for (size_t i = 0; i < server->tools.count; i++) {
        const tb_mcp_tool_t *item = &server->tools.items[i];
        if (!tb_mcp_allows(server->settings, item->tool.name))
            continue;
        if (item->flaw)
            leave_out(maker, server, &item->tool, item->flaw);
        else
            add_tool(maker, server, &item->tool);
    }
    check_allowlist(maker, server);
}

void tb_mcp_offer_make(tb_mcp_offer_t *offer, tb_mcp_server_t *const *servers, size_t count) {
    tb_pool_free(offer->pool);
    offer->pool = tb_pool_new();
    offer->count = 0;
    maker_t maker = {.offer = offer};
    for (size_t i = 0; i < count; i++)
        add_server(&maker, servers[i]);
    tb_buf_free(&offer->warnings);
    offer->warnings = maker.warnings;
}
