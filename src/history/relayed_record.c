#include "history/relayed_record.h"

#define LISTS_DEPTH 3 /* The lists, each list, and each range. Marks are as deep. */

const char *const tb_piece_list_names[TB_PIECE_LISTS] = {
    [TB_PIECES_HEADERS] = "headers", [TB_PIECES_OUTER] = "outer",
    [TB_PIECES_FIELDS] = "fields",   [TB_PIECES_SYSTEM] = "system",
    [TB_PIECES_TOOLS] = "tools",     [TB_PIECES_MESSAGES] = "messages",
    [TB_PIECES_INPUT] = "input",     [TB_PIECES_CONTENTS] = "contents",
    [TB_PIECES_CONTEXT] = "context", [TB_PIECES_OUTPUT] = "output",
};

tb_record_t *tb_relayed_record_new(tb_record_type_t type, uint64_t turn) {
    tb_record_t *record = tb_record_new(type, turn);
    record->relayed = TB_NEW(record->pool, tb_relayed_record_t, 1);
    return record;
}

tb_str_t tb_call_input_as_object(tb_pool_t *pool, tb_str_t input) {
    tb_str_t object;
    if (tb_json_object_text(pool, input, &object, &(tb_err_t){0}))
        return object;
    tb_buf_t out = {0};
    TB_JSON_DOCUMENT (&out)
        tb_json_add_string(&out, "raw", input);
    object = tb_pool_copy(pool, tb_buf_str(&out));
    tb_buf_free(&out);
    return object;
}

/* ---- Writing ---- */

static void put_json(tb_buf_t *out, const char *key, tb_str_t json) {
    if (json.len > 0)
        tb_json_add_raw(out, key, json);
}

static void put_ranges(tb_buf_t *out, const char *key, const tb_ranges_t *ranges) {
    TB_JSON_IN_ARRAY (out, key)
        for (size_t i = 0; i < ranges->count; i++)
            TB_JSON_IN_ARRAY (out, NULL) {
                if (ranges->items[i].is_copy)
                    tb_json_add_uint(out, NULL, ranges->base_turn);
                tb_json_add_uint(out, NULL, ranges->items[i].first);
                tb_json_add_uint(out, NULL, ranges->items[i].count);
            }
}

static void put_pieces(tb_buf_t *out, const tb_relayed_record_t *relayed) {
    tb_json_add_uint(out, "first_piece", relayed->first_piece);
    TB_JSON_IN_ARRAY (out, "pieces")
        for (size_t i = 0; i < relayed->piece_count; i++)
            tb_json_add_raw(out, NULL, relayed->pieces[i]);
    TB_JSON_IN_OBJECT (out, "lists")
        for (tb_piece_list_t list = 0; list < TB_PIECE_LISTS; list++)
            if (relayed->lists[list])
                put_ranges(out, tb_piece_list_names[list], relayed->lists[list]);
}

static void put_mark(tb_buf_t *out, const tb_cache_mark_t *mark) {
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "list", tb_piece_list_names[mark->list]);
        TB_JSON_IN_ARRAY (out, "path")
            for (size_t i = 0; i < mark->depth; i++)
                tb_json_add_uint(out, NULL, mark->path[i]);
        tb_json_add_raw(out, "value", mark->value);
    }
}

void tb_relayed_record_put(tb_buf_t *out, const tb_record_t *record) {
    const tb_relayed_record_t *relayed = record->relayed;
    if (record->type == TB_RECORD_REQUEST)
        tb_json_add_cstring(out, "endpoint", tb_endpoints[relayed->endpoint].name);
    tb_json_add_optional(out, "asked_model", relayed->asked_model);
    tb_json_add_optional(out, "model", relayed->model);
    tb_json_add_flag(out, "translated", relayed->is_translated);
    tb_calls_put(out, relayed->calls, relayed->call_count);
    put_json(out, "changes", relayed->changes);
    tb_json_add_optional(out, "note", relayed->note);
    tb_json_add_optional(out, "response_id", relayed->response_id);
    put_json(out, "output", relayed->output);
    if (relayed->first_piece > 0)
        put_pieces(out, relayed);
    if (relayed->mark_count > 0)
        TB_JSON_IN_ARRAY (out, "marks")
            for (size_t i = 0; i < relayed->mark_count; i++)
                put_mark(out, &relayed->marks[i]);
    if (relayed->key_count > 0)
        TB_JSON_IN_ARRAY (out, "keys")
            for (size_t i = 0; i < relayed->key_count; i++)
                tb_json_add_cstring(out, NULL, relayed->keys[i].hex);
}

/* ---- Reading ---- */

/* Returns how many there are, or 0 unless `array` has at most `max` items, all whole numbers. */
static size_t get_numbers(const tb_json_t *array, uint64_t *numbers, size_t max) {
    size_t count = 0;
    TB_JSON_EACH_ITEM (item, array) {
        const double number = tb_json_number(item);
        if (count == max || item->type != TB_JSON_NUMBER || number < 0 || number > 0x1p52 ||
            number != (double)(uint64_t)number)
            return 0;
        numbers[count++] = (uint64_t)number;
    }
    return count;
}

/* A range names only pieces that have been defined, and copies only from an earlier turn. */
static bool get_range(const tb_json_t *json, const tb_record_t *record, tb_ranges_t *ranges) {
    uint64_t numbers[3];
    const size_t count = get_numbers(json, numbers, TB_COUNT(numbers));
    if (count < 2 || numbers[0] == 0)
        return false;
    const tb_range_t range = {count == 3, numbers[count - 2], numbers[count - 1]};
    ranges->items[ranges->count++] = range;
    if (!range.is_copy)
        return range.first + range.count <=
               record->relayed->first_piece + record->relayed->piece_count;
    if (ranges->base_turn == 0)
        ranges->base_turn = numbers[0];
    return numbers[0] == ranges->base_turn && numbers[0] < record->turn;
}

static const tb_ranges_t *get_ranges(const tb_json_t *json, const tb_record_t *record) {
    tb_ranges_t *ranges = TB_NEW(record->pool, tb_ranges_t, 1);
    ranges->items = TB_NEW(record->pool, tb_range_t, tb_json_item_count(json));
    size_t length = 0;
    TB_JSON_EACH_ITEM (item, json)
        if (!get_range(item, record, ranges) ||
            (length += ranges->items[ranges->count - 1].count) > TB_JSON_VALUES_MAX)
            return NULL;
    return json->type == TB_JSON_ARRAY ? ranges : NULL;
}

static bool get_lists(const tb_json_t *lists, tb_record_t *record, tb_err_t *err) {
    for (tb_piece_list_t list = 0; list < TB_PIECE_LISTS; list++) {
        const tb_json_t *json = tb_json_get(lists, tb_piece_list_names[list]);
        if (json && !(record->relayed->lists[list] = get_ranges(json, record)))
            return tb_fail(err, "the list \"%s\" is not ranges of earlier pieces",
                           tb_piece_list_names[list]);
    }
    return true;
}

bool tb_relayed_record_get_lists(tb_str_t json, tb_record_t *record, tb_err_t *err) {
    record->relayed->first_piece = UINT64_MAX; /* Any piece may have been defined. */
    return get_lists(tb_json_read_stored(record->pool, json, LISTS_DEPTH, err), record, err);
}

static bool get_mark(tb_pool_t *pool, const tb_json_t *json, tb_cache_mark_t *mark) {
    while (mark->list < TB_PIECE_LISTS &&
           !tb_str_is(tb_json_get_string(json, "list"), tb_piece_list_names[mark->list]))
        mark->list++;
    mark->depth = get_numbers(tb_json_get(json, "path"), mark->path, TB_CACHE_MARK_DEPTH);
    mark->value = tb_pool_copy(pool, tb_json_get_span(json, "value"));
    return tb_piece_list_is_array(mark->list) && mark->depth > 0 && mark->value.len > 0;
}

static bool get_marks(const tb_json_t *marks, tb_record_t *record, tb_err_t *err) {
    tb_relayed_record_t *relayed = record->relayed;
    relayed->marks = TB_NEW(record->pool, tb_cache_mark_t, tb_json_item_count(marks));
    TB_JSON_EACH_ITEM (item, marks)
        if (!get_mark(record->pool, item, &relayed->marks[relayed->mark_count++]))
            return tb_fail(err, "an item of \"marks\" lacks its list, path or value");
    return true;
}

/* The line's own tree is kept shallow because of the pieces, so this reads a member again. */
static const tb_json_t *read_deeper(tb_pool_t *pool, const tb_source_t *line, const char *key) {
    return tb_json_read_stored(pool, tb_json_get_span(line->json, key), LISTS_DEPTH,
                               &(tb_err_t){0});
}

static bool get_pieces(const tb_source_t *line, tb_record_t *record) {
    tb_relayed_record_t *relayed = record->relayed;
    const tb_json_t *pieces = tb_json_get(line->json, "pieces");
    relayed->first_piece = tb_json_get_count(line->json, "first_piece");
    if (relayed->first_piece == 0 || !tb_json_is(pieces, TB_JSON_ARRAY))
        return tb_fail(line->err, "\"first_piece\" or the list \"pieces\" is missing");
    relayed->pieces = TB_NEW(line->pool, tb_str_t, pieces->length);
    TB_JSON_EACH_ITEM (piece, pieces)
        relayed->pieces[relayed->piece_count++] = tb_pool_copy(line->pool, piece->span);
    tb_pool_t *pool = tb_pool_new();
    const bool ok = get_lists(read_deeper(pool, line, "lists"), record, line->err) &&
                    get_marks(read_deeper(pool, line, "marks"), record, line->err);
    tb_pool_free(pool);
    return ok;
}

static tb_str_t get_array_text(const tb_source_t *line, const char *key) {
    const tb_json_t *array = tb_json_get(line->json, key);
    return tb_json_is(array, TB_JSON_ARRAY) ? tb_pool_copy(line->pool, array->span) : TB_STR("");
}

static void get_keys(const tb_source_t *line, tb_relayed_record_t *relayed) {
    const tb_json_t *keys = tb_json_get(line->json, "keys");
    relayed->keys = TB_NEW(line->pool, tb_answer_key_t, tb_json_item_count(keys));
    TB_JSON_EACH_ITEM (key, keys) {
        const tb_str_t hex = tb_json_string(key);
        if (hex.len == sizeof relayed->keys->hex - 1 && tb_str_is_word(hex, ""))
            tb_str_copy(relayed->keys[relayed->key_count++].hex, hex.len + 1, hex);
    }
}

bool tb_relayed_record_get(const tb_source_t *line, tb_record_t *record) {
    tb_relayed_record_t *relayed = record->relayed;
    if (record->turn == 0)
        return tb_fail(line->err, "\"turn\" is missing");
    relayed->changes = get_array_text(line, "changes");
    if (record->type == TB_RECORD_REQUEST) {
        relayed->asked_model = tb_source_text(line, "asked_model");
        relayed->endpoint = tb_endpoint_parse(tb_json_get_string(line->json, "endpoint"));
        if (relayed->endpoint == TB_ENDPOINT_UNKNOWN)
            return tb_fail(line->err, "\"endpoint\" is none that this version knows");
        return get_pieces(line, record);
    }
    relayed->model = tb_source_text(line, "model");
    relayed->is_translated = tb_json_get_bool(line->json, "translated");
    relayed->note = tb_source_text(line, "note");
    relayed->response_id = tb_source_text(line, "response_id");
    relayed->output = get_array_text(line, "output");
    get_keys(line, relayed);
    return !tb_json_get(line->json, "pieces") || get_pieces(line, record);
}
