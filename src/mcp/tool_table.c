#include "mcp/tool_table.h"

#include "core/log.h"
#include "history/message_json.h"

#define WARNINGS_MAX 32   /* For each server. */
#define TOOL_JSON_SIZE 64 /* The keys and punctuation in a tool's JSON. */

typedef struct {
    tb_mcp_tool_table_t *table;
    tb_buf_t warnings;
    size_t warning_count, size;
    tb_str_t instructions; /* Of the server that is being added. */
} builder_t;

static void warn(builder_t *builder, const tb_mcp_server_t *server, tb_str_t what,
                 const char *cause) {
    if (++builder->warning_count > WARNINGS_MAX)
        return;
    const tb_str_t line = tb_pool_printf(builder->table->pool, "server \"%s\": %s: %s",
                                         tb_mcp_server_name(server), what.ptr, cause);
    if (!tb_str_has(tb_buf_str(&builder->table->warnings), line.ptr) &&
        !tb_str_has(tb_buf_str(&builder->warnings), line.ptr))
        tb_log(TB_WARN, "%s", line.ptr);
    tb_buf_printf(&builder->warnings, "%s\n", line.ptr);
}

static void leave_out(builder_t *builder, const tb_mcp_server_t *server, const tb_tool_t *tool,
                      const char *cause) {
    warn(builder, server,
         tb_pool_printf(builder->table->pool, "the tool \"%s\" is left out", tool->name.ptr),
         cause);
}

size_t tb_mcp_tool_table_find(const tb_mcp_tool_table_t *table, tb_str_t name) {
    size_t at = 0;
    while (at < table->count && !tb_str_eq(table->tools[at].name, name))
        at++;
    return at;
}

static void add_tool(builder_t *builder, const tb_mcp_server_t *server, const tb_mcp_tool_t *item) {
    const tb_tool_t *tool = &item->tool;
    tb_mcp_tool_table_t *table = builder->table;
    tb_pool_t *pool = table->pool;
    const size_t at = tb_mcp_tool_table_find(table, tool->name);
    /* tb_json_size is an upper bound, and one more tool's margin covers the brackets. */
    const size_t size = tb_json_size(tool->name) + tb_json_size(tool->description) +
                        tool->parameters.len + TOOL_JSON_SIZE;
    if (at < table->count) {
        leave_out(builder, server, tool,
                  tb_pool_printf(pool, "server \"%s\" has one of that name; allow only one of them",
                                 table->server_names[at])
                      .ptr);
    } else if (at == TB_MCP_TOOLS_MAX || builder->size + size + TOOL_JSON_SIZE > TB_MCP_REPLY_MAX) {
        warn(builder, server, TB_STR("some tools are left out"),
             "the list of all servers' tools is full; name fewer in their tools files");
    } else {
        builder->size += size;
        table->is_read_only[at] = item->is_read_only;
        table->server_names[at] = tb_pool_copy(pool, tb_str(tb_mcp_server_name(server))).ptr;
        table->tools[table->count++] = (tb_tool_t){
            tb_pool_copy(pool, tool->name),        tb_pool_copy(pool, tool->description),
            tb_pool_copy(pool, tool->parameters),  .is_remote = true,
            .instructions = builder->instructions, .mcp_server = tb_str(table->server_names[at])};
    }
}

static bool has_tool(const tb_mcp_server_t *server, tb_str_t name) {
    const tb_mcp_tools_t *tools = tb_mcp_server_tools(server);
    for (size_t i = 0; i < tools->count; i++)
        if (tb_str_eq(tools->items[i].tool.name, name))
            return true;
    return false;
}

/* Warns of names in the allowlist that match no tool. A server without tools is skipped, since
 * it is probably down, which has its own warning. */
static void check_allowlist(builder_t *builder, const tb_mcp_server_t *server) {
    const tb_mcp_tools_t *tools = tb_mcp_server_tools(server);
    if (tools->count == 0)
        return;
    tb_str_t rest = tb_mcp_server_settings(server)->allowlist;
    for (tb_str_t name; builder->warning_count < WARNINGS_MAX && tb_str_next_line(&rest, &name);) {
        name = tb_str_trim(name);
        if (name.len > 0 && !has_tool(server, name))
            warn(builder, server,
                 tb_pool_printf(builder->table->pool, "it has no tool \"%.*s\"", TB_FMT(name)),
                 "in its file tools, write one name a line, in the server's spelling and letter "
                 "case");
    }
}

static void add_server(builder_t *builder, const tb_mcp_server_t *server) {
    const tb_mcp_tools_t *tools = tb_mcp_server_tools(server);
    builder->warning_count = 0;
    builder->instructions = tb_pool_copy(builder->table->pool, tools->instructions);
    if (tools->incomplete_reason)
        warn(builder, server, TB_STR("the rest of its list is left out"), tools->incomplete_reason);
    for (size_t i = 0; i < tools->count; i++) {
        const tb_mcp_tool_t *item = &tools->items[i];
        if (!tb_mcp_allows(tb_mcp_server_settings(server), item->tool.name))
            continue;
        if (item->unusable_reason)
            leave_out(builder, server, &item->tool, item->unusable_reason);
        else
            add_tool(builder, server, item);
    }
    check_allowlist(builder, server);
}

void tb_mcp_tool_table_build(tb_mcp_tool_table_t *table, tb_mcp_server_t *const *servers,
                             size_t count) {
    tb_pool_free(table->pool);
    table->pool = tb_pool_new();
    table->count = 0;
    builder_t builder = {.table = table};
    for (size_t i = 0; i < count; i++)
        builder.size +=
            tb_json_size(tb_mcp_server_tools(servers[i])->instructions) + TOOL_JSON_SIZE;
    for (size_t i = 0; i < count; i++)
        add_server(&builder, servers[i]);
    tb_buf_free(&table->warnings);
    table->warnings = builder.warnings;
}

static void put_instructions(tb_buf_t *out, const tb_mcp_tool_table_t *table) {
    for (size_t first = 0, end = 0; first < table->count; first = end) {
        const tb_str_t text = table->tools[first].instructions;
        while (end < table->count && table->tools[end].instructions.ptr == text.ptr)
            end++;
        if (text.len == 0)
            continue;
        TB_JSON_IN_OBJECT (out, NULL) {
            tb_json_add_string(out, "text", text);
            tb_json_add_uint(out, "first", first);
            tb_json_add_uint(out, "count", end - first);
        }
    }
}

void tb_mcp_tool_table_put(tb_buf_t *out, const tb_mcp_tool_table_t *table) {
    TB_JSON_DOCUMENT (out) {
        tb_tools_put(out, table->tools, table->count);
        TB_JSON_IN_ARRAY (out, "instructions")
            put_instructions(out, table);
    }
}
