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
    const tb_json_t *schema;
    /* The path from the root has only "properties" keywords. Marks are valid only here. */
    bool is_direct;
    const tb_json_t *value;
} node_t;

typedef struct {
    tb_mcp_headers_t *headers;
    tb_pool_t *pool; /* Holds the parsed schema and input. */
    node_t *nodes;
    size_t count, capacity;
    const char *marks[TB_MCP_MARKS_MAX];
    size_t mark_count;
} walk_t;

static void push(walk_t *walk, node_t node) {
    walk->nodes = tb_grow(walk->nodes, walk->count, &walk->capacity, sizeof node);
    walk->nodes[walk->count++] = node;
}

static void push_named(walk_t *walk, const node_t *node, const tb_json_t *schemas, bool is_direct) {
    size_t count;
    const tb_json_t **members = tb_json_distinct_members(walk->pool, schemas, &count);
    for (size_t i = 0; i < count; i++) {
        const char *name = tb_pool_copy(walk->pool, members[i]->key).ptr;
        push(walk,
             (node_t){members[i], is_direct, is_direct ? tb_json_get(node->value, name) : NULL});
    }
}

static void push_parts(walk_t *walk, const node_t *node) {
    static const char *const data[] = {"const", "default", "enum", "examples", NULL};
    static const char *const maps[] = {"properties", "patternProperties", "dependentSchemas",
                                       "$defs",      "definitions",       NULL};
    TB_JSON_EACH_ITEM (item, node->schema)
        push(walk, (node_t){.schema = item});
    size_t count;
    const tb_json_t **members = tb_json_distinct_members(walk->pool, node->schema, &count);
    for (size_t i = 0; i < count; i++) {
        const tb_json_t *part = members[i];
        if (tb_str_is_one_of(part->key, maps))
            push_named(walk, node, part, node->is_direct && tb_str_is(part->key, "properties"));
        else if (!tb_str_is_one_of(part->key, data))
            push(walk, (node_t){.schema = part});
    }
}

static bool fits_a_header(const tb_json_t *type) {
    static const char *const types[] = {"null", "string", "integer", "boolean", NULL};
    TB_JSON_EACH_ITEM (item, type)
        if (!tb_str_is_one_of(tb_json_string(item), types))
            return false;
    return tb_json_item_count(type) > 0 || tb_str_is_one_of(tb_json_string(type), types + 1);
}

static void add_param(tb_mcp_headers_t *headers, const char *mark, const node_t *node) {
    const double number = tb_json_number(node->value);
    tb_str_t value = tb_json_span(node->value);
    if (tb_json_is(node->value, TB_JSON_STRING))
        value = node->value->string;
    else if (!tb_json_is(node->value, TB_JSON_NUMBER) && !tb_json_is(node->value, TB_JSON_BOOL))
        return;
    else if (node->value->type == TB_JSON_NUMBER && number > -0x1p53 && number < 0x1p53 &&
             number == (double)(long long)number)
        value = tb_pool_printf(headers->pool, "%lld", (long long)number); /* 1e3 is 1000. */
    tb_mcp_header_encode(headers, tb_pool_printf(headers->pool, "Mcp-Param-%s", mark).ptr, value);
}

static bool take_mark(walk_t *walk, const node_t *node) {
    if (!tb_json_get(node->schema, MARK))
        return true;
    const tb_str_t mark = tb_pool_copy(walk->pool, tb_json_get_string(node->schema, MARK));
    if (!node->is_direct || mark.len == 0 || !tb_str_is_visible(mark) ||
        !tb_str_is_word(mark, "!#$%&'*+-.^_`|~") ||
        !fits_a_header(tb_json_get(node->schema, "type")) || walk->mark_count == TB_MCP_MARKS_MAX)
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
    walk_t walk = {.headers = headers, .pool = tb_pool_new()};
    push(&walk, (node_t){tb_json_read(walk.pool, schema, &err), true,
                         tb_json_read(walk.pool, input, &err)});
    bool ok = true;
    while (ok && walk.count > 0) {
        const node_t node = walk.nodes[--walk.count];
        ok = take_mark(&walk, &node);
        push_parts(&walk, &node);
    }
    free(walk.nodes);
    tb_pool_free(walk.pool);
    return ok;
}
