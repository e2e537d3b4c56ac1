#include "turn/tools.h"

#include <stdlib.h>

static size_t count_of(const tb_record_t *tools) {
    return tools ? tools->tools.count : 0;
}

bool tb_tools_has_agent_tool(const tb_record_t *tools, tb_str_t name) {
    for (size_t i = 0; i < count_of(tools); i++)
        if (!tools->tools.items[i].is_remote && tb_str_eq(tools->tools.items[i].name, name))
            return true;
    return false;
}

void tb_tools_name_servers(const tb_record_t *tools, tb_record_t *answer) {
    const tb_message_t *msg = &answer->message.msg;
    for (tb_tool_call_t *call = msg->calls; call < msg->calls + msg->call_count; call++)
        for (size_t i = 0; i < count_of(tools); i++)
            if (tools->tools.items[i].is_remote &&
                tb_str_eq(tools->tools.items[i].name, call->name))
                call->mcp_server = tb_pool_copy(answer->pool, tools->tools.items[i].mcp_server);
}

static bool is_same(const tb_record_t *tools, const tb_tool_t *items, size_t count) {
    bool same = count_of(tools) == count;
    for (size_t i = 0; same && i < count; i++) {
        const tb_tool_t *a = &tools->tools.items[i], *b = &items[i];
        same = tb_str_eq(a->name, b->name) && tb_str_eq(a->description, b->description) &&
               tb_str_eq(a->parameters, b->parameters) && a->is_remote == b->is_remote &&
               tb_str_eq(a->mcp_server, b->mcp_server);
    }
    return same;
}

static const tb_record_t *record_of(const tb_tool_t *items, size_t count) {
    tb_record_t *record = tb_record_new(TB_RECORD_TOOLS, 0);
    record->tools.items = TB_NEW(record->pool, tb_tool_t, record->tools.count = count);
    for (size_t i = 0; i < count; i++)
        record->tools.items[i] = (tb_tool_t){
            tb_pool_copy(record->pool, items[i].name),
            tb_pool_copy(record->pool, items[i].description),
            tb_pool_copy(record->pool, items[i].parameters), .is_remote = items[i].is_remote,
            .mcp_server = tb_pool_copy(record->pool, items[i].mcp_server)};
    return record;
}

/* The tools of one server follow each other, and only the first gets the server's instructions. */
static void add_instructions(tb_pool_t *pool, tb_tool_t *tools, size_t count) {
    for (tb_tool_t *tool = tools; tool < tools + count; tool++) {
        if (tool->instructions.len == 0 ||
            (tool > tools && tb_str_eq(tool->instructions, tool[-1].instructions)))
            continue;
        tool->description = tb_pool_printf(pool, "%.*s\n\n%.*s", TB_FMT(tool->description),
                                           TB_FMT(tool->instructions));
    }
}

const tb_record_t *tb_tools_update(const tb_record_t *remembered,
                                   const tb_valid_request_t *request) {
    const tb_record_t *own = request->tools ? request->tools : remembered;
    const tb_record_t *remote = request->remote_tools;
    tb_tool_t *items = tb_alloc((count_of(own) + count_of(remote) + 1) * sizeof *items);
    size_t count = 0;
    for (size_t i = 0; i < count_of(own); i++)
        if (!own->tools.items[i].is_remote)
            items[count++] = own->tools.items[i];
    const size_t own_count = count;
    for (size_t i = 0; i < count_of(remote); i++)
        if (!tb_tools_has_agent_tool(own, remote->tools.items[i].name))
            items[count++] = remote->tools.items[i];
    tb_pool_t *pool = tb_pool_new();
    add_instructions(pool, items + own_count, count - own_count);
    const tb_record_t *update = is_same(remembered, items, count) ? NULL : record_of(items, count);
    tb_pool_free(pool);
    free(items);
    return update;
}

bool tb_tools_check_choice(const tb_record_t *remembered, const tb_valid_request_t *request,
                           tb_err_t *err) {
    const tb_options_t *options = request->start->start.options;
    if (!tb_options_force_call(options))
        return true;
    const tb_record_t *update = tb_tools_update(remembered, request);
    const tb_record_t *tools = update ? update : remembered;
    bool found = false;
    for (size_t i = 0; i < count_of(tools); i++)
        found |= options->tool_choice == TB_CHOICE_ANY ||
                 tb_str_eq(tools->tools.items[i].name, options->tool_name);
    tb_record_free(update);
    return found || tb_fail(err, "options.%s; send the tool, or leave the option out",
                            options->tool_choice == TB_CHOICE_ANY
                                ? "tool_choice asks for a call, but the turn has no tools"
                                : "tool_name is not among the turn's tools");
}
