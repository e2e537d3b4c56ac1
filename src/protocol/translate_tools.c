/* Makes a function of every tool that the agent runs, and maps calls both ways. A deferred tool is
 * offered like any other, since only its own vendor can load it later. */
#include "history/invalid_call.h"
#include "history/limits.h"
#include "protocol/built_in_tools.h"
#include "protocol/guard_tools.h"
#include "protocol/translator.h"
#include "json/json.h"

/* The namespace of the tools that are in no other. */
#define DEFAULT_NAMESPACE "functions"
#define NO_PARAMETERS "{\"type\":\"object\",\"properties\":{}}"
/* The one parameter of a custom tool. */
#define TEXT_KEY "input"
#define TEXT_PARAMETERS                                                                            \
    "{\"type\":\"object\",\"properties\":{\"" TEXT_KEY "\":{\"type\":\"string\",\"description\":"  \
    "\"The tool's whole input, as plain text.\"}},\"required\":[\"" TEXT_KEY "\"]}"

typedef struct {
    tb_str_t name;
    tb_str_t description; /* Empty once one of its tools has it. */
} namespace_t;

static bool is_default_namespace(tb_str_t name) {
    return name.len == 0 || tb_str_is(name, DEFAULT_NAMESPACE);
}

tb_str_t tb_translate_tool_name(tb_pool_t *pool, tb_str_t namespace_name, tb_str_t name) {
    if (is_default_namespace(namespace_name))
        return tb_pool_copy(pool, name);
    tb_str_take_end(&namespace_name, "__");
    return tb_pool_printf(pool, "%.*s__%.*s", TB_FMT(namespace_name), TB_FMT(name));
}

/* ---- Offering tools ---- */

static size_t position_of(const tb_assignment_t *assignment, tb_str_t name) {
    size_t at = 0;
    while (at < assignment->tool_count && !tb_str_eq(assignment->tools[at].name, name))
        at++;
    return at;
}

static void offer(tb_translator_t *translator, const tb_json_t *place, tb_agent_tool_t agent_tool,
                  tb_tool_t tool) {
    tb_translated_request_t *out = translator->out;
    tb_assignment_t *assignment = &out->assignment;
    if (agent_tool.name.len == 0 ||
        agent_tool.name.len + agent_tool.namespace_name.len > TB_LABEL_MAX) {
        tb_translator_reject(translator, place,
                             "the tool's name is missing or too long; give it 1 to %d bytes",
                             TB_LABEL_MAX);
        return;
    }
    tool.name =
        tb_translate_tool_name(translator->pool, agent_tool.namespace_name, agent_tool.name);
    const size_t at = position_of(assignment, tool.name);
    if (at == TB_TOOLS_MAX) {
        tb_translator_reject(translator, place, "there are more than %d tools; send fewer",
                             TB_TOOLS_MAX);
        return;
    }
    if (at == assignment->tool_count) {
        assignment->tools = tb_pool_grow(translator->pool, assignment->tools, at, sizeof(tool));
        out->agent_tools = tb_pool_grow(translator->pool, out->agent_tools, at, sizeof(agent_tool));
        assignment->tool_count++;
    } else if (!tb_str_eq(out->agent_tools[at].name, agent_tool.name) ||
               out->agent_tools[at].kind != agent_tool.kind) {
        tb_translator_refuse(translator, place, "a tool whose full name is also that of another",
                             "rename one of them");
    }
    assignment->tools[at] = tool;
    out->agent_tools[at] = agent_tool;
}

static void add_paragraph(tb_buf_t *text, tb_str_t paragraph) {
    if (text->len > 0 && paragraph.len > 0)
        tb_buf_puts(text, "\n\n");
    tb_buf_add(text, paragraph);
}

/* A description also has what a function has no field for. */
static tb_str_t describe(tb_pool_t *pool, const tb_json_t *definition, namespace_t *space) {
    tb_buf_t text = {0};
    tb_buf_add(&text, tb_json_get_string(definition, "description"));
    const tb_json_t *format = tb_json_get(definition, "format");
    const tb_json_t *grammar = tb_json_get_given(format, "grammar");
    if (!grammar)
        grammar = format;
    if (tb_json_get_string(grammar, "definition").len > 0) {
        add_paragraph(&text,
                      tb_pool_printf(pool, "The text in `" TEXT_KEY "` must match this %s grammar:",
                                     tb_excerpt(tb_json_get_string(grammar, "syntax")).text));
        add_paragraph(&text, tb_json_get_string(grammar, "definition"));
    }
    TB_JSON_EACH_ITEM (example, tb_json_get(definition, "input_examples"))
        add_paragraph(&text, tb_pool_printf(pool, "Example input: %.*s", TB_FMT(example->span)));
    if (space->description.len > 0)
        add_paragraph(&text, tb_pool_printf(pool, "About all tools of %.*s: %.*s",
                                            TB_FMT(space->name), TB_FMT(space->description)));
    space->description = TB_STR("");
    const tb_str_t description = tb_pool_copy(pool, tb_buf_str(&text));
    tb_buf_free(&text);
    return description;
}

static tb_str_t read_parameters(tb_translator_t *translator, const tb_json_t *definition,
                                const char *otherwise) {
    const char *key = translator->protocol == TB_PROTOCOL_MESSAGES ? "input_schema" : "parameters";
    const tb_json_t *schema = tb_translator_get(translator, definition, key, TB_JSON_OBJECT);
    return tb_translator_schema(translator,
                                schema ? schema : &(tb_json_t){.span = tb_str(otherwise)});
}

/* A function or a custom tool. Chat has the definition in a member that is named after the type. */
static void offer_defined(tb_translator_t *translator, const tb_json_t *tool, bool is_custom,
                          namespace_t *space) {
    const tb_json_t *inner = tb_json_get_given(tool, is_custom ? "custom" : "function");
    const tb_json_t *definition = inner ? inner : tool;
    tb_agent_tool_t agent_tool = {TB_CALL_FUNCTION, tb_json_get_string(definition, "name"),
                                  space->name};
    if (is_custom)
        agent_tool.kind = TB_CALL_CUSTOM;
    else if (translator->out->has_legacy_functions)
        agent_tool.kind = TB_CALL_LEGACY_FUNCTION;
    if (tb_json_get_bool(definition, "strict"))
        tb_translator_leave_out(translator, "field", TB_STR("tools[].strict"));
    offer(translator, tool, agent_tool,
          (tb_tool_t){.description = describe(translator->pool, definition, space),
                      .parameters = is_custom
                                        ? TB_STR(TEXT_PARAMETERS)
                                        : read_parameters(translator, definition, NO_PARAMETERS)});
}

static void offer_built_in(tb_translator_t *translator, const tb_json_t *tool, tb_str_t type) {
    const tb_built_in_tool_t *known = tb_built_in_tool(translator->protocol, type);
    if (!known || !known->description) {
        tb_translator_refuse(
            translator, tool,
            tb_pool_printf(translator->pool, "a tool of type \"%s\"", tb_excerpt(type).text).ptr,
            "define it as a function with a schema");
        return;
    }
    const tb_str_t name = tb_json_get_string(tool, "name");
    const tb_str_t description = tb_json_get_string(tool, "description");
    offer(translator, tool, (tb_agent_tool_t){known->kind, .name = name.len ? name : type},
          (tb_tool_t){.description = description.len ? description : tb_str(known->description),
                      .parameters = read_parameters(translator, tool, known->parameters)});
}

static void offer_tool(tb_translator_t *translator, const tb_json_t *tool, namespace_t *space) {
    const tb_str_t type = tb_json_get_string(tool, "type");
    if (tool->type != TB_JSON_OBJECT) {
        tb_translator_reject(translator, tool, "the tool is not an object; send its definition");
    } else if (!tb_tool_is_run_by_agent(translator->review, tool)) {
        tb_translator_leave_out(translator, "tool", type);
        translator->provider_tool = tool;
    } else if (tb_str_is(type, "custom")) {
        offer_defined(translator, tool, translator->protocol != TB_PROTOCOL_MESSAGES, space);
    } else if (type.len == 0 || tb_str_is(type, "function")) {
        offer_defined(translator, tool, false, space);
    } else {
        offer_built_in(translator, tool, type);
    }
}

void tb_translate_tools(tb_translator_t *translator, const tb_json_t *tools) {
    TB_EACH_OF (tool, tools) {
        if (translator->protocol != TB_PROTOCOL_RESPONSES ||
            !tb_str_is(tb_json_get_string(tool, "type"), "namespace")) {
            offer_tool(translator, tool, &(namespace_t){0});
            continue;
        }
        namespace_t space = {tb_json_get_string(tool, "name"),
                             tb_json_get_string(tool, "description")};
        TB_JSON_EACH_ITEM (inner, tb_json_get(tool, "tools"))
            offer_tool(translator, inner, &space);
    }
}

/* ---- Calls ---- */

static tb_str_t wrap_text(tb_pool_t *pool, tb_str_t text) {
    tb_buf_t object = {0};
    TB_JSON_DOCUMENT (&object)
        tb_json_add_string(&object, TEXT_KEY, text);
    const tb_str_t input = tb_pool_copy(pool, tb_buf_str(&object));
    tb_buf_free(&object);
    return input;
}

tb_tool_call_t tb_translate_call(tb_translator_t *translator, tb_tool_call_t call,
                                 const tb_json_t *source) {
    tb_pool_t *pool = translator->pool;
    tb_tool_call_t result = {
        .id = tb_pool_copy(pool, call.id),
        .name = call.name.len == 0 ? TB_STR(TB_INVALID_CALL)
                                   : tb_translate_tool_name(
                                         pool, tb_json_get_string(source, "namespace"), call.name)};
    /* A model may once have written arguments that are no object. The history cannot change. */
    tb_err_t ignored;
    if (tb_str_starts(tb_json_get_string(source, "type"), "custom") ||
        !tb_json_object_text(pool, call.input, &result.input, &ignored))
        result.input = wrap_text(pool, call.input);
    return result;
}

tb_agent_tool_t tb_translated_tool(const tb_translated_request_t *translated, tb_str_t name) {
    const size_t at = position_of(&translated->assignment, name);
    if (at < translated->assignment.tool_count)
        return translated->agent_tools[at];
    return (tb_agent_tool_t){translated->has_legacy_functions ? TB_CALL_LEGACY_FUNCTION
                                                              : TB_CALL_FUNCTION,
                             .name = name};
}

tb_str_t tb_translated_input(tb_pool_t *pool, tb_call_kind_t kind, tb_str_t input) {
    if (kind != TB_CALL_CUSTOM)
        return input;
    tb_err_t ignored;
    const tb_json_t *text = tb_json_get(tb_json_read(pool, input, &ignored), TEXT_KEY);
    /* Given any other input, the tool itself tells the model what is wrong. */
    return tb_json_is(text, TB_JSON_STRING) ? text->string : input;
}
