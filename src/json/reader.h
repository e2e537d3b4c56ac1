/* Reads JSON text into a tree of values. json.h has the overview.
 *
 * The tree is allocated from a pool and points into the text, so both must outlive it. No string in
 * the tree ends in a NUL: print with TB_FMT, and use tb_pool_copy to get a C string. */
#pragma once

#include "core/err.h"
#include "core/pool.h"

#include <stdint.h>

/* Keys count as values. Two bytes of text can take 80 bytes in the tree. */
#define TB_JSON_VALUES_MAX 1000000
/* The nesting of a value that is passed on: a tool's input or schema, or a model's `extra`. */
#define TB_JSON_DEPTH_MAX 100
/* The nesting of a whole document, which may hold such values at some depth. */
#define TB_JSON_DOCUMENT_DEPTH_MAX 2048

typedef enum {
    TB_JSON_ABSENT, /* The type of a NULL pointer. */
    TB_JSON_NULL,
    TB_JSON_BOOL,
    TB_JSON_NUMBER,
    TB_JSON_STRING,
    TB_JSON_ARRAY,
    TB_JSON_OBJECT,
} tb_json_type_t;

typedef struct tb_json tb_json_t;

struct tb_json {
    tb_json_type_t type;
    uint32_t length; /* The number of items or members. */
    tb_str_t span;   /* The value's own text, with its quotes or brackets. */
    union {
        tb_str_t string;        /* Decoded. A string without escapes is not copied. */
        const tb_json_t *first; /* The first item or member. */
    };
    const tb_json_t *next; /* The next item or member of the same parent. */
    tb_str_t key;          /* Decoded. Only the members of an object have a key. */
    tb_str_t key_span;     /* The key's own text, with its quotes. */
};

/* ---- Reading a text ---- */

typedef struct {
    size_t max_depth; /* In arrays and objects: the depth of [[1]] is 2. */
    size_t max_values;
    /* An array or object below `max_depth` is then no error. Its syntax is checked and it has its
     * span, but it looks empty, and what it holds does not count against `max_values`. */
    bool skips_deeper;
    /* Keys are compared after decoding. Otherwise all are kept, and tb_json_get finds the last. */
    bool refuses_repeated_keys;
} tb_json_rules_t;

/* On failure these return NULL and fill `err` with words that can follow "the input is". The error
 * quotes nothing of the text. */
const tb_json_t *tb_json_read_with(tb_pool_t *pool, tb_str_t text, const tb_json_rules_t *rules,
                                   tb_err_t *err);
/* For input from outside: at most TB_JSON_DOCUMENT_DEPTH_MAX and TB_JSON_VALUES_MAX. */
const tb_json_t *tb_json_read(tb_pool_t *pool, tb_str_t text, tb_err_t *err);
/* For a document with parts by many authors, such as a list of Kubernetes resources, where one deep
 * part must not make the rest unreadable. If tb_json_read refuses the text, this reads it again and
 * skips what lies below TB_JSON_DEPTH_MAX. */
const tb_json_t *tb_json_read_outline(tb_pool_t *pool, tb_str_t text, tb_err_t *err);
/* For our own files. Whatever was stored must load, so no valid JSON is refused. Skips what lies
 * below `depth`, which saves the time and memory for parts that the caller needs only as text. */
const tb_json_t *tb_json_read_stored(tb_pool_t *pool, tb_str_t text, size_t depth, tb_err_t *err);

/* Whether `text` is JSON, of any size and depth. */
bool tb_json_is_valid(tb_str_t text);
/* The number of keys and values in `text`, up to its first syntax error. Builds no tree. */
size_t tb_json_count_values(tb_str_t text);
/* The most that tb_json_read takes for a tree of so many values, without their strings. */
static inline size_t tb_json_tree_size(size_t values) {
    return (values < TB_JSON_VALUES_MAX ? values : TB_JSON_VALUES_MAX) * sizeof(tb_json_t);
}
/* The offset of the first \uD800 to \uDFFF escape that is not half of a pair, or `text.len`. */
size_t tb_json_find_lone_surrogate(tb_str_t text);
#define TB_JSON_UNICODE_ESCAPE_LEN 6

/* ---- Looking at a value ----
 * Each of these accepts NULL and a value of any type, and then gives NULL, "", 0 or false. So
 * lookups can be nested with no check in between. */

static inline tb_json_type_t tb_json_type(const tb_json_t *value) {
    return value ? value->type : TB_JSON_ABSENT;
}

static inline bool tb_json_is(const tb_json_t *value, tb_json_type_t type) {
    return tb_json_type(value) == type;
}

static inline bool tb_json_is_true(const tb_json_t *value) {
    return tb_json_is(value, TB_JSON_BOOL) && value->span.ptr[0] == 't';
}

static inline tb_str_t tb_json_span(const tb_json_t *value) {
    return value ? value->span : TB_STR("");
}

static inline tb_str_t tb_json_string(const tb_json_t *value) {
    return tb_json_is(value, TB_JSON_STRING) ? value->string : TB_STR("");
}

double tb_json_number(const tb_json_t *value); /* The nearest double. The span is exact. */

static inline const tb_json_t *tb_json_first_item(const tb_json_t *array) {
    return tb_json_is(array, TB_JSON_ARRAY) ? array->first : NULL;
}

static inline const tb_json_t *tb_json_first_member(const tb_json_t *object) {
    return tb_json_is(object, TB_JSON_OBJECT) ? object->first : NULL;
}

static inline size_t tb_json_item_count(const tb_json_t *array) {
    return tb_json_is(array, TB_JSON_ARRAY) ? array->length : 0;
}

/* Lists an object's members sorted by key, with only the last of each key. The list is in `pool`.
 */
const tb_json_t **tb_json_distinct_members(tb_pool_t *pool, const tb_json_t *object, size_t *count);

/* NOLINTBEGIN(bugprone-macro-parentheses): the first argument is declared. */
#define TB_JSON_EACH_ITEM(item, array)                                                             \
    for (const tb_json_t *item = tb_json_first_item(array); item; item = item->next)
#define TB_JSON_EACH_MEMBER(member, object)                                                        \
    for (const tb_json_t *member = tb_json_first_member(object); member; member = member->next)
/* NOLINTEND(bugprone-macro-parentheses) */

/* ---- Looking up a member ---- */

/* Goes through all members. Inline, so that the compiler measures and compares a literal key. */
static inline const tb_json_t *tb_json_get(const tb_json_t *object, const char *key) {
    const size_t len = strlen(key);
    const tb_json_t *found = NULL;
    TB_JSON_EACH_MEMBER (member, object)
        if (member->key.len == len && memcmp(member->key.ptr, key, len) == 0)
            found = member;
    return found;
}

/* As tb_json_get, but a member that is null counts as absent. */
static inline const tb_json_t *tb_json_get_given(const tb_json_t *object, const char *key) {
    const tb_json_t *value = tb_json_get(object, key);
    return tb_json_is(value, TB_JSON_NULL) ? NULL : value;
}

static inline tb_str_t tb_json_get_string(const tb_json_t *object, const char *key) {
    return tb_json_string(tb_json_get(object, key));
}

static inline tb_str_t tb_json_get_span(const tb_json_t *object, const char *key) {
    return tb_json_span(tb_json_get(object, key));
}

static inline bool tb_json_get_bool(const tb_json_t *object, const char *key) {
    return tb_json_is_true(tb_json_get(object, key));
}

/* A number from 0 to 2^53, rounded down; any other gives 0. So sums of counts cannot overflow. */
uint64_t tb_json_get_count(const tb_json_t *object, const char *key);
/* For counts that we wrote ourselves: also reads every larger uint64_t exactly. */
uint64_t tb_json_get_uint64(const tb_json_t *object, const char *key);
int32_t tb_json_get_int32(const tb_json_t *object, const char *key); /* 0 if it does not fit. */
