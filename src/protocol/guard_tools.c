#include "protocol/guard_tools.h"

#include "protocol/guard_content.h"

#include <ctype.h>
#include <stdlib.h>

/* How many tools of a list stay, and how many go. */
typedef struct {
    size_t kept, removed;
} tally_t;

struct tb_tool_filter {
    tb_review_t *review;
    const tb_model_t *model;
    const tb_client_conf_t *client;
    tally_t total;
    const tb_json_t *first_removed;
    tb_str_t first_removed_type;
    const tb_json_t *choice; /* The request's `tool_choice`. */
    tb_str_t forced;         /* The name or the type that it forces, or empty. */
    bool keeps_forced;
    tb_str_t forced_removed_type; /* Of a tool that was forced, and has been removed. */
};

/* The types that the agent always runs itself. */
static const char *const agent_types[] = {"function",    "custom",   "namespace", "local_shell",
                                          "apply_patch", "computer", NULL};
static const char *const agent_type_prefixes[] = {"bash_",   "text_editor_",     "computer_",
                                                  "memory_", "browser_toolset_", "wait_"};
/* The types that it runs if the tool says `"execution": "client"`. */
static const char *const either_side_types[] = {"tool_search", "video_read", NULL};
/* The types of `tool_choice` that are not the type of a tool. */
static const char *const choice_types[] = {"auto", "any",           "none", "required",
                                           "tool", "allowed_tools", NULL};

static const tb_json_t *get(const tb_tool_filter_t *filter, const tb_json_t *object,
                            const char *name) {
    return tb_review_get(filter->review, object, name);
}

static tb_str_t get_string(const tb_tool_filter_t *filter, const tb_json_t *object,
                           const char *name) {
    return tb_review_get_string(filter->review, object, name);
}

static tb_str_t name_of(const tb_tool_filter_t *filter, const tb_json_t *tool) {
    return tb_tool_name(tb_review_fields(filter->review), tool);
}

/* A type that is no string is given as JSON, for notes and errors. */
static tb_str_t type_of(tb_review_t *review, const tb_json_t *tool) {
    const tb_json_t *type =
        tb_json_is(tool, TB_JSON_OBJECT) ? tb_review_get(review, tool, "type") : tool;
    return tb_json_is(type, TB_JSON_STRING) ? type->string : tb_json_span(type);
}

/* ---- Who runs a tool ---- */

bool tb_tool_is_run_by_agent(tb_review_t *review, const tb_json_t *tool) {
    if (tool->type != TB_JSON_OBJECT)
        return false;
    const tb_str_t type = type_of(review, tool);
    if (!tb_review_get(review, tool, "type") || tb_str_is_one_of(type, agent_types))
        return true;
    if (tb_str_is_one_of(type, either_side_types))
        return tb_str_is(tb_review_get_string(review, tool, "execution"), "client");
    if (tb_str_is(type, "shell")) {
        const tb_json_t *environment = tb_review_get(review, tool, "environment");
        return !environment ||
               tb_str_is(tb_review_get_string(review, environment, "type"), "local");
    }
    /* Anthropic's sandbox has tools such as `bash_code_execution`. */
    for (size_t i = 0; i < TB_COUNT(agent_type_prefixes); i++)
        if (tb_str_starts(type, agent_type_prefixes[i]))
            return !tb_str_has(type, "code_execution");
    return false;
}

static bool is_listed(const tb_tool_filter_t *filter, tb_str_t type) {
    return tb_client_may_use_tool(filter->client, filter->model, type);
}

/* The operator may have written `googleSearch` for an agent's `google_search`, or the reverse. */
static bool is_listed_in_either_case(const tb_tool_filter_t *filter, tb_str_t key) {
    char other[128];
    if (is_listed(filter, key))
        return true;
    if (key.len > sizeof(other) / 2)
        return false;
    size_t len = 0;
    for (size_t i = 0; i < key.len; i++) {
        const unsigned char byte = (unsigned char)key.ptr[i];
        if (isupper(byte))
            other[len++] = '_';
        if (byte == '_' && i + 1 < key.len)
            other[len++] = (char)toupper((unsigned char)key.ptr[++i]);
        else
            other[len++] = (char)tolower(byte);
    }
    return is_listed(filter, (tb_str_t){other, len});
}

/* ---- Lists of tools ---- */

static void add_tally(tally_t *sum, tally_t tally) {
    sum->kept += tally.kept;
    sum->removed += tally.removed;
}

static bool is_emptied(tally_t tally) {
    return tally.removed > 0 && tally.kept == 0;
}

static bool is_forced(const tb_tool_filter_t *filter, const tb_json_t *tool) {
    return filter->forced.len > 0 && (tb_str_eq(filter->forced, name_of(filter, tool)) ||
                                      tb_str_eq(filter->forced, type_of(filter->review, tool)));
}

static tally_t remove_tool(tb_tool_filter_t *filter, const tb_json_t *tool, tb_str_t type) {
    tb_review_remove(filter->review, tool);
    tb_review_note(filter->review, "tool", type, "not in provider_tools");
    if (!filter->first_removed) {
        filter->first_removed = tool;
        filter->first_removed_type = type;
    }
    return (tally_t){.removed = 1};
}

/* One of Gemini's objects holds a tool in each member. */
static tally_t filter_members(tb_tool_filter_t *filter, const tb_json_t *tool) {
    const tb_json_t *functions = get(filter, tool, "functionDeclarations");
    const tb_json_t *computer = get(filter, tool, "computerUse");
    tally_t tally = {0};
    TB_JSON_EACH_MEMBER (member, tool) {
        if (member == functions)
            tally.kept += member->type != TB_JSON_ARRAY || member->length > 0;
        else if (member->type == TB_JSON_NULL)
            continue;
        else if (member == computer || is_listed_in_either_case(filter, member->key))
            tally.kept++;
        else
            add_tally(&tally, remove_tool(filter, member, member->key));
    }
    if (is_emptied(tally))
        tb_review_remove(filter->review, tool);
    return tally;
}

/* Proxies take Gemini's form in other protocols too. It has neither a name nor a type. */
static bool has_gemini_form(const tb_tool_filter_t *filter, const tb_json_t *tool) {
    if (tool->type != TB_JSON_OBJECT)
        return false;
    return tb_review_fields(filter->review)->protocol == TB_PROTOCOL_GEMINI ||
           (!get(filter, tool, "type") && !get(filter, tool, "name") &&
            !get(filter, tool, "function") && !get(filter, tool, "custom"));
}

static tally_t filter_list(tb_tool_filter_t *filter, const tb_json_t *tools);

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static tally_t filter_tool(tb_tool_filter_t *filter, const tb_json_t *tool) {
    if (has_gemini_form(filter, tool))
        return filter_members(filter, tool);
    const tb_str_t type = type_of(filter->review, tool);
    if (!tb_tool_is_run_by_agent(filter->review, tool)) {
        if (!is_listed(filter, type)) {
            if (is_forced(filter, tool))
                filter->forced_removed_type = type;
            return remove_tool(filter, tool, type);
        }
        tb_guard_provider_tool(filter->review, tool);
    }
    const tally_t inner = filter_list(filter, get(filter, tool, "tools"));
    const bool is_namespace = tb_str_is(type, "namespace");
    if (is_namespace && is_emptied(inner)) {
        tb_review_remove(filter->review, tool);
        return inner;
    }
    filter->keeps_forced |= is_forced(filter, tool);
    return is_namespace ? inner : (tally_t){.kept = 1};
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static tally_t filter_list(tb_tool_filter_t *filter, const tb_json_t *tools) {
    tally_t tally = {0};
    TB_EACH_OF (tool, tools)
        add_tally(&tally, filter_tool(filter, tool));
    return tally;
}

/* ---- The choice of a tool ---- */

static void refuse(const tb_tool_filter_t *filter, const tb_json_t *place, const char *what,
                   tb_str_t type) {
    tb_review_refuse(
        filter->review, place, 403, "provider_tool_not_allowed",
        "%s, since a tool of type \"%s\" is run by the provider and is taken out; send "
        "a tool that the agent runs, or have the operator add that type to the "
        "%s provider_tools",
        what, tb_excerpt(type).text,
        tb_globs_match(&filter->model->provider_tools, type) ? "client's" : "model's");
}

/* A choice only names a tool, and so lacks the fields that tell who runs it. */
static bool may_be_chosen(const tb_tool_filter_t *filter, const tb_json_t *choice) {
    const tb_str_t type = type_of(filter->review, choice);
    return tb_tool_is_run_by_agent(filter->review, choice) ||
           tb_str_is_one_of(type, either_side_types) || is_listed(filter, type);
}

static void filter_allowed_tools(tb_tool_filter_t *filter, const tb_json_t *tools) {
    tally_t tally = {0};
    const tb_json_t *last = NULL;
    TB_EACH_OF (tool, tools) {
        last = tool;
        if (may_be_chosen(filter, tool))
            tally.kept++;
        else
            add_tally(&tally, remove_tool(filter, tool, type_of(filter->review, tool)));
    }
    if (is_emptied(tally))
        refuse(filter, tools, "none of the allowed tools is left", type_of(filter->review, last));
}

static void filter_choice(tb_tool_filter_t *filter, const tb_json_t *choice) {
    if (!tb_json_is(choice, TB_JSON_OBJECT))
        return;
    const tb_str_t type = type_of(filter->review, choice);
    if (!tb_str_is_one_of(type, choice_types) && !may_be_chosen(filter, choice))
        refuse(filter, choice, "this tool cannot be forced", type);
    filter_allowed_tools(filter, get(filter, choice, "tools"));
    filter_allowed_tools(filter, get(filter, get(filter, choice, "allowed_tools"), "tools"));
}

/* ---- A request ---- */

tb_tool_filter_t *tb_tool_filter_begin(tb_review_t *review, const tb_model_t *model,
                                       const tb_client_conf_t *client, const tb_json_t *root) {
    tb_tool_filter_t *filter = tb_alloc(sizeof(*filter));
    *filter = (tb_tool_filter_t){review, model, client,
                                 .choice = tb_review_get(review, root, "tool_choice")};
    const tb_str_t name = name_of(filter, filter->choice);
    filter->forced = name.len > 0 ? name : tb_json_string(filter->choice);
    return filter;
}

void tb_tool_filter_request(tb_tool_filter_t *filter, const tb_json_t *request) {
    const tb_json_t *tools = get(filter, request, "tools");
    const tally_t tally = filter_list(filter, tools);
    /* Some servers refuse an empty list. */
    if (is_emptied(tally))
        tb_review_remove(filter->review, tools);
    add_tally(&filter->total, tally);
    filter->total.kept += tb_json_item_count(get(filter, request, "functions"));
    filter_choice(filter, get(filter, request, "tool_choice"));
}

void tb_tool_filter_part(tb_tool_filter_t *filter, const tb_json_t *part) {
    const tb_str_t type = get_string(filter, part, "type");
    const tally_t listed = filter_list(filter, get(filter, part, "tools"));
    /* Anthropic's `tool_addition` block defines one tool in mid-history. */
    const tally_t added = filter_list(filter, get(filter, get(filter, part, "tool"), "definition"));
    if (is_emptied(added) || (is_emptied(listed) && tb_str_is(type, "additional_tools")))
        tb_review_remove(filter->review, part);
    /* What a remote MCP server once listed is not on offer without that server. */
    if (!tb_str_starts(type, "mcp_"))
        add_tally(&filter->total, listed);
    add_tally(&filter->total, added);
}

void tb_tool_filter_end(tb_tool_filter_t *filter) {
    if (filter->forced_removed_type.len > 0 && !filter->keeps_forced)
        refuse(filter, filter->choice, "this tool cannot be forced", filter->forced_removed_type);
    if (is_emptied(filter->total))
        refuse(filter, filter->first_removed, "the request is left with no tool",
               filter->first_removed_type);
    free(filter);
}
