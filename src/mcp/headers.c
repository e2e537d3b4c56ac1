#include "mcp/headers.h"

#include "core/crypto.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define MARK "x-mcp-header"

void tb_mcp_header_add(tb_mcp_headers_t *headers, const char *name, tb_str_t value) {
    /* curl sends an empty header only if it is spelled with a semicolon. */
    const tb_str_t line =
        tb_pool_printf(headers->pool, "%s%s%.*s", name, value.len ? ": " : ";", TB_FMT(value));
    headers->lines[headers->count++] = line.ptr;
}

static bool is_plain(tb_str_t value) {
    for (size_t i = 0; i < value.len; i++)
        if ((unsigned char)value.ptr[i] < ' ' || (unsigned char)value.ptr[i] > '~')
            return false;
    return tb_str_trim(value).len == value.len &&
           !(tb_str_starts(value, "=?base64?") && tb_str_take_end(&value, "?="));
}

void tb_mcp_header_encode(tb_mcp_headers_t *headers, const char *name, tb_str_t value) {
    tb_buf_t wrapped = {0};
    if (!is_plain(value)) {
        tb_buf_puts(&wrapped, "=?base64?");
        tb_base64_encode(&wrapped, value);
        tb_buf_puts(&wrapped, "?=");
        value = tb_buf_str(&wrapped);
    }
    tb_mcp_header_add(headers, name, value);
    tb_buf_free(&wrapped);
}

/* A part of the schema, and the part of the input that it describes, if there is one. */
typedef struct {
    json_t *schema;
    bool is_direct; /* Only `properties` lead here. */
    const json_t *value;
    tb_str_t text;
} node_t;

typedef struct {
    tb_mcp_headers_t *headers;
    node_t *nodes;
    size_t count, capacity;
    const char *marks[TB_MCP_MARKS_MAX];
    size_t mark_count;
} walk_t;

static void push(walk_t *walk, node_t node) {
    walk->nodes = tb_grow(walk->nodes, walk->count, &walk->capacity, sizeof node);
    walk->nodes[walk->count++] = node;
}

static void push_named(walk_t *walk, const node_t *node, json_t *schemas, bool is_direct) {
    const char *name;
    json_t *schema;
    json_object_foreach(schemas, name, schema) {
        const json_t *value = is_direct ? json_object_get(node->value, name) : NULL;
        push(walk, (node_t){schema, is_direct, value,
                            value ? tb_json_member(node->text, name) : TB_STR("")});
    }
}

static void push_parts(walk_t *walk, const node_t *node) {
    static const char *const data[] = {"const", "default", "enum", "examples", NULL};
    static const char *const maps[] = {"properties", "patternProperties", "dependentSchemas",
                                       "$defs",      "definitions",       NULL};
    for (size_t i = 0; i < json_array_size(node->schema); i++)
        push(walk, (node_t){.schema = json_array_get(node->schema, i)});
    const char *key;
    json_t *part;
    json_object_foreach(node->schema, key, part) {
        if (tb_str_is_one_of(tb_str(key), maps))
            push_named(walk, node, part, node->is_direct && strcmp(key, "properties") == 0);
        else if (!tb_str_is_one_of(tb_str(key), data))
            push(walk, (node_t){.schema = part});
    }
}

static bool fits_a_header(const json_t *type) {
    static const char *const types[] = {"null", "string", "integer", "boolean", NULL};
    for (size_t i = 0; i < json_array_size(type); i++)
        if (!tb_str_is_one_of(tb_str(json_string_value(json_array_get(type, i))), types))
            return false;
    return json_array_size(type) > 0 ||
           tb_str_is_one_of(tb_str(json_string_value(type)), types + 1);
}

static void add_param(tb_mcp_headers_t *headers, const char *mark, const node_t *node) {
    const double number = json_number_value(node->value);
    tb_str_t value = node->text;
    if (json_is_string(node->value))
        value = (tb_str_t){json_string_value(node->value), json_string_length(node->value)};
    else if (json_is_boolean(node->value))
        value = tb_str(json_is_true(node->value) ? "true" : "false");
    else if (!json_is_number(node->value))
        return;
    else if (number > -0x1p53 && number < 0x1p53 && number == (double)(long long)number)
        value = tb_pool_printf(headers->pool, "%lld", (long long)number); /* 1e3 is 1000. */
    tb_mcp_header_encode(headers, tb_pool_printf(headers->pool, "Mcp-Param-%s", mark).ptr, value);
}

static bool take_mark(walk_t *walk, const node_t *node) {
    if (!json_object_get(node->schema, MARK))
        return true;
    const tb_str_t mark = tb_json_text(node->schema, MARK);
    if (!node->is_direct || mark.len == 0 || !tb_str_is_visible(mark) ||
        !tb_str_is_word(mark, "!#$%&'*+-.^_`|~") ||
        !fits_a_header(json_object_get(node->schema, "type")) ||
        walk->mark_count == TB_MCP_MARKS_MAX)
        return false;
    for (size_t i = 0; i < walk->mark_count; i++)
        if (strcasecmp(walk->marks[i], mark.ptr) == 0)
            return false;
    walk->marks[walk->mark_count++] = mark.ptr;
    add_param(walk->headers, mark.ptr, node);
    return true;
}

bool tb_mcp_header_params(tb_mcp_headers_t *headers, tb_str_t schema, tb_str_t input) {
    tb_err_t err;
    json_t *root = tb_json_parse(schema, &err), *values = tb_json_parse(input, &err);
    walk_t walk = {.headers = headers};
    push(&walk, (node_t){root, true, values, input});
    bool ok = true;
    while (ok && walk.count > 0) {
        const node_t node = walk.nodes[--walk.count];
        ok = take_mark(&walk, &node);
        push_parts(&walk, &node);
    }
    free(walk.nodes);
    json_decref(root);
    json_decref(values);
    return ok;
}
