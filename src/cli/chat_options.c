/* A flag's value becomes a member of the options' JSON form, so one reader checks them all. */
#include "cli/chat_options.h"

#include "core/text_file.h"
#include "history/options_json.h"

#include <math.h>
#include <stdlib.h>

typedef enum { SWITCH, NUMBER, WORD, LIST_ITEM, JSON_FILE } value_type_t;

typedef struct {
    const char *flag, *key;
    value_type_t type;
} row_t;

static const row_t table[TB_CHAT_OPTION_COUNT] = {
    {"temperature", "temperature", NUMBER},
    {"top-p", "top_p", NUMBER},
    {"max-tokens", "max_tokens", NUMBER},
    {"stop", "stop_sequences", LIST_ITEM},
    {"tool-choice", "tool_choice", WORD},
    {"tool-name", "tool_name", WORD},
    {"single-tool-call", "single_tool_call", SWITCH},
    {"schema", "schema", JSON_FILE},
    {"json-object", "json_object", SWITCH},
    {"reasoning-effort", "reasoning_effort", WORD},
    {"show-reasoning", "show_reasoning", SWITCH},
};

void tb_chat_options_list_flags(struct option *rows) {
    for (size_t i = 0; i < TB_COUNT(table); i++)
        rows[i] = (struct option){table[i].flag,
                                  table[i].type == SWITCH ? no_argument : required_argument, NULL,
                                  TB_CHAT_OPTION_FLAG};
}

/* The name in the JSON form is taken too, since errors and /set show that one. */
static const row_t *find_row(tb_str_t name, tb_err_t *err) {
    for (size_t i = 0; i < TB_COUNT(table); i++)
        if (tb_str_is(name, table[i].flag) || tb_str_is(name, table[i].key))
            return &table[i];
    tb_err_set(err, "\"%.*s\" is not an option; use", TB_FMT(name));
    for (size_t i = 0; i < TB_COUNT(table); i++)
        tb_err_set(err, "%s%s %s", err->text, i ? "," : "", table[i].flag);
    return NULL;
}

static bool put_number(tb_buf_t *out, const row_t *row, const char *value, tb_err_t *err) {
    char *end;
    const double number = strtod(value, &end);
    if (end == value || *end || !isfinite(number))
        return tb_fail(err, "%s must be a number, with a point before any decimals", row->key);
    tb_json_add_double(out, row->key, number);
    return true;
}

static bool put_file(tb_pool_t *pool, tb_buf_t *out, const row_t *row, const char *path,
                     tb_err_t *err) {
    tb_buf_t text = {0};
    tb_str_t object;
    const bool ok = tb_text_file_read(path, TB_SCHEMA_MAX, &text, err) &&
                    (tb_json_object_text(pool, tb_buf_str(&text), &object, err) ||
                     tb_fail(err, "%s is %s; it must hold a JSON Schema", path, err->text));
    if (ok)
        tb_json_add_raw(out, row->key, object);
    tb_buf_free(&text);
    return ok;
}

static bool put_value(tb_pool_t *pool, tb_buf_t *out, const row_t *row, const tb_options_t *options,
                      const char *value, tb_err_t *err) {
    switch (row->type) {
    case SWITCH:
        tb_json_add_bool(out, row->key, true);
        break;
    case NUMBER:
        return put_number(out, row, value, err);
    case WORD:
        tb_json_add_cstring(out, row->key, value);
        break;
    case LIST_ITEM:
        TB_JSON_IN_ARRAY (out, row->key) {
            for (size_t i = 0; i < options->stop_sequence_count; i++)
                tb_json_add_string(out, NULL, options->stop_sequences[i]);
            tb_json_add_cstring(out, NULL, value);
        }
        break;
    case JSON_FILE:
        return put_file(pool, out, row, value, err);
    }
    return true;
}

/* Opens an object in `out`, with each option that is set but that of `row`. */
static void put_others(tb_pool_t *pool, tb_buf_t *out, const tb_options_t *options,
                       const row_t *row) {
    const tb_json_t *all = tb_json_read(pool, tb_options_text(pool, options), &(tb_err_t){0});
    tb_json_open_document(out);
    TB_JSON_EACH_MEMBER (member, all)
        if (!tb_str_is(member->key, row->key))
            tb_json_add_member(out, member);
}

/* Closes the object in `json`, and reads it. */
static bool read_back(tb_pool_t *pool, tb_buf_t *json, tb_options_t *options, tb_err_t *err) {
    tb_json_close_object(json);
    const tb_json_t *object = tb_json_read(pool, tb_buf_str(json), err);
    return object && tb_options_get(pool, object, options, err);
}

bool tb_chat_options_set(tb_pool_t *pool, tb_options_t *options, tb_str_t name, const char *value,
                         tb_err_t *err) {
    const row_t *row = find_row(name, err);
    if (!row)
        return false;
    if ((row->type == SWITCH) != !value)
        return tb_fail(err, "%s %s", row->flag, value ? "takes no value" : "needs a value");
    tb_buf_t json = {0};
    put_others(pool, &json, options, row);
    const bool ok =
        put_value(pool, &json, row, options, value, err) && read_back(pool, &json, options, err);
    tb_buf_free(&json);
    return ok;
}

bool tb_chat_options_unset(tb_pool_t *pool, tb_options_t *options, tb_str_t name, tb_err_t *err) {
    const row_t *row = find_row(name, err);
    if (!row)
        return false;
    tb_buf_t json = {0};
    put_others(pool, &json, options, row);
    const bool ok = read_back(pool, &json, options, err);
    tb_buf_free(&json);
    return ok;
}

bool tb_chat_options_check(const tb_options_t *options, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const bool ok = tb_options_check(pool, options, &(tb_options_t){0}, err);
    tb_pool_free(pool);
    return ok;
}
