#include "history/rebuild.h"

#include "history/limits.h"
#include "history/piece_text.h"
#include "json/edit.h"

#include <inttypes.h>
#include <stdlib.h>

/* No agent can have sent more, but an edited line can name a large piece a million times. */
#define BODY_MAX (2 * TB_REQUEST_MAX)
#define LOSSES_NAMED 8

typedef struct {
    const tb_piece_table_t *table;
    const tb_record_t *request;
    size_t mark_count;
    tb_buf_t *out;
    tb_buf_t losses; /* In words. */
    size_t loss_count;
    const char *flaw; /* What else is wrong. */
} builder_t;

tb_piece_list_t tb_history_list_of(tb_endpoint_t endpoint) {
    const tb_protocol_t protocol = tb_endpoints[endpoint].protocol;
    if (protocol == TB_PROTOCOL_RESPONSES)
        return TB_PIECES_CONTEXT;
    return protocol == TB_PROTOCOL_GEMINI ? TB_PIECES_CONTENTS : TB_PIECES_MESSAGES;
}

static void note_loss(builder_t *builder, tb_piece_list_t name, const tb_turn_list_t *list,
                      size_t position) {
    const uint64_t number = list->numbers.items[position];
    const bool is_noted = number == 0 && position > 0 && list->numbers.items[position - 1] == 0;
    if (is_noted || ++builder->loss_count > LOSSES_NAMED)
        return;
    tb_buf_printf(&builder->losses, "%s", builder->loss_count > 1 ? ", " : "");
    if (number > 0)
        tb_buf_printf(&builder->losses, "piece %" PRIu64 " (%s[%zu])", number,
                      tb_piece_list_names[name], position);
    else
        tb_buf_printf(&builder->losses, "the request of turn %" PRIu64 " (%s[%zu] and on)",
                      list->lost_turn, tb_piece_list_names[name], position);
}

/* The object that a mark belongs to, or NULL. */
static const tb_json_t *follow_path(const tb_json_t *item, const tb_cache_mark_t *mark) {
    for (size_t level = 1; level < mark->depth; level++) {
        item = tb_json_first_item(tb_json_get(item, "content"));
        for (uint64_t i = 0; item && i < mark->path[level]; i++)
            item = item->next;
    }
    return tb_json_is(item, TB_JSON_OBJECT) && !tb_json_get(item, TB_CACHE_MARK_KEY) ? item : NULL;
}

static void put_item(builder_t *builder, tb_piece_list_t name, size_t position, tb_str_t text) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *item = NULL;
    tb_json_edits_t edits = {0};
    for (size_t i = 0; i < builder->mark_count; i++) {
        const tb_cache_mark_t *mark = &builder->request->relayed->marks[i];
        if (mark->list != name || mark->path[0] != position)
            continue;
        item = item ? item : tb_json_read(pool, text, &(tb_err_t){0});
        const tb_json_t *object = follow_path(item, mark);
        if (object)
            tb_json_edit_add(&edits, object, TB_STR(TB_CACHE_MARK_KEY), mark->value);
        else
            builder->flaw = "a cache mark does not fit its piece";
    }
    tb_json_add_raw(builder->out, NULL, item ? TB_STR("") : text);
    if (item)
        tb_json_edits_apply(&edits, item, builder->out);
    tb_json_edits_free(&edits);
    tb_pool_free(pool);
}

static void put_members(builder_t *builder, tb_str_t object) {
    const tb_str_t members =
        object.ptr[0] == '{' ? tb_str_trim((tb_str_t){object.ptr + 1, object.len - 2}) : TB_STR("");
    if (object.ptr[0] != '{')
        builder->flaw = "a piece that should hold fields is no object";
    else if (members.len > 0)
        tb_json_add_raw(builder->out, NULL, members);
}

static void put_pieces(builder_t *builder, tb_piece_list_t name) {
    tb_turn_list_t list;
    if (!tb_piece_table_list(builder->table, builder->request->turn, name, &list))
        builder->flaw = "its line is out of order, or lacks a list";
    for (size_t i = 0; i < list.numbers.count && !builder->flaw; i++) {
        const tb_str_t text = tb_piece_table_text(builder->table, list.numbers.items[i]);
        if (text.len == 0)
            note_loss(builder, name, &list, i);
        else if (builder->out->len + text.len > BODY_MAX)
            builder->flaw = "it is larger than any request can be";
        else if (tb_piece_list_is_array(name))
            put_item(builder, name, i, text);
        else
            put_members(builder, text);
    }
    free(list.numbers.items);
}

static void put_body(builder_t *builder, const char *key, tb_piece_list_t skipped) {
    TB_JSON_IN_OBJECT (builder->out, key) {
        put_pieces(builder, TB_PIECES_FIELDS);
        for (tb_piece_list_t name = 0; name < TB_PIECE_LISTS; name++)
            if (name != skipped && tb_piece_list_is_array(name) &&
                builder->request->relayed->lists[name])
                TB_JSON_IN_ARRAY (builder->out, tb_piece_list_names[name])
                    put_pieces(builder, name);
    }
}

static bool finish(builder_t *builder, tb_err_t *err) {
    if (builder->loss_count > LOSSES_NAMED)
        tb_buf_printf(&builder->losses, " and %zu more", builder->loss_count - LOSSES_NAMED);
    if (builder->flaw)
        tb_err_set(err, "%s", builder->flaw);
    else if (builder->loss_count > 0)
        tb_err_set(err, "the log has lost %.*s", TB_FMT(tb_buf_str(&builder->losses)));
    tb_buf_free(&builder->losses);
    return !builder->flaw && builder->loss_count == 0;
}

bool tb_request_rebuild(const tb_piece_table_t *table, const tb_record_t *request, tb_buf_t *out,
                        tb_err_t *err) {
    builder_t builder = {table, request, request->relayed->mark_count, .out = out};
    if (request->relayed->lists[TB_PIECES_OUTER]) {
        TB_JSON_DOCUMENT (out) {
            put_pieces(&builder, TB_PIECES_OUTER);
            put_body(&builder, TB_COUNTED_REQUEST_KEY, TB_PIECE_LISTS);
        }
    } else {
        put_body(&builder, NULL, TB_PIECE_LISTS);
    }
    return finish(&builder, err);
}

bool tb_request_rebuild_settings(const tb_piece_table_t *table, const tb_record_t *request,
                                 tb_buf_t *out, tb_err_t *err) {
    const tb_piece_list_t history = tb_history_list_of(request->relayed->endpoint);
    builder_t builder = {table, request, .out = out};
    put_body(&builder, NULL, history == TB_PIECES_CONTEXT ? TB_PIECES_INPUT : history);
    return finish(&builder, err);
}
