#include "query/lists.h"

#include "query/index_db.h"
#include "query/indexer.h"
#include "query/item_text.h"
#include "query/words.h"

#include <inttypes.h>
#include <stdlib.h>

#define LIMIT_DEFAULT 50
#define LIMIT_MAX 1000
#define TEXT_MAX 1024

typedef struct list list_t;

typedef struct {
    const char *name;
    void (*put_row)(tb_buf_t *out, const tb_index_row_t *row, list_t *list);
    bool needs_words;
} list_kind_t;

struct list {
    const list_kind_t *kind;
    tb_index_list_t *read;
    tb_index_filter_t filter;
    /* The line of the last match, since one long line may have many. */
    struct {
        int64_t log, offset;
        const tb_record_t *record;
    } line;
};

/* ---- The request ---- */

static bool get_text(const tb_json_t *params, const char *name, tb_str_t *text, tb_err_t *err) {
    const tb_json_t *value = tb_json_get_given(params, name);
    *text = tb_json_string(value);
    return !value || (value->type == TB_JSON_STRING && text->len <= TEXT_MAX) ||
           tb_fail(err, "\"%s\" must be a text of at most %d bytes", name, TEXT_MAX);
}

static bool get_time(const tb_json_t *params, const char *name, tb_ms_t *time, tb_err_t *err) {
    tb_str_t text;
    int64_t day;
    if (!get_text(params, name, &text, err))
        return false;
    if (tb_date_parse(text, &day))
        *time = day * TB_DAY;
    else if (text.len > 0 && !tb_timestamp_parse(text, time))
        return tb_fail(err, "\"%s\" cannot be \"%.*s\"; write 2026-01-31 or 2026-01-31T09:30:00Z",
                       name, TB_FMT(text));
    return true;
}

static bool get_page(const tb_query_t *query, tb_index_filter_t *filter, tb_err_t *err) {
    if (tb_json_get_given(query->params, "limit"))
        filter->limit = tb_json_get_count(query->params, "limit");
    if (filter->limit < 1 || filter->limit > LIMIT_MAX)
        return tb_fail(err, "\"limit\" must be a number from 1 to %d", LIMIT_MAX);
    tb_str_t after;
    if (!get_text(query->params, "after", &after, err))
        return false;
    if (after.len == 0)
        return true;
    char *end;
    filter->after.major = strtoll(tb_pool_copy(query->pool, after).ptr, &end, 10);
    filter->after.minor = *end == '-' ? strtoll(end + 1, &end, 10) : -1;
    return (*end == '\0' && filter->after.major >= 0 && filter->after.minor >= 0) ||
           tb_fail(err, "\"after\" must be the \"next\" of an earlier answer");
}

static bool check_names(const tb_index_filter_t *filter, tb_err_t *err) {
    if (filter->client.len > 0 && !tb_client_name_valid(filter->client))
        return tb_fail(err, "no client can have the name \"%.*s\"", TB_FMT(filter->client));
    if (filter->conversation.len > 0 && !tb_conversation_name_valid(filter->conversation))
        return tb_fail(err, "no conversation can have the name \"%.*s\"",
                       TB_FMT(filter->conversation));
    return true;
}

static bool get_filter(const tb_query_t *query, tb_index_filter_t *filter, tb_err_t *err) {
    const tb_json_t *params = query->params;
    *filter = (tb_index_filter_t){.before = INT64_MAX,
                                  .only_failed = tb_json_get_bool(params, "failed"),
                                  .after = {INT64_MAX, INT64_MAX},
                                  .limit = LIMIT_DEFAULT};
    return get_text(params, "client", &filter->client, err) &&
           get_text(params, "conversation", &filter->conversation, err) &&
           get_text(params, "model", &filter->model, err) &&
           get_text(params, "text", &filter->text, err) &&
           get_text(params, "tool", &filter->tool, err) &&
           get_time(params, "since", &filter->since, err) &&
           get_time(params, "idle_since", &filter->before, err) && get_page(query, filter, err) &&
           check_names(filter, err);
}

/* ---- Rows ---- */

static void put_time(tb_buf_t *out, const char *key, tb_ms_t time) {
    tb_json_add_cstring(out, key, tb_clock_timestamp(time).text);
}

static void put_conversation(tb_buf_t *out, const tb_index_row_t *row, list_t *list) {
    (void)list;
    const tb_index_log_t *log = &row->log;
    tb_json_add_string(out, "first_words", row->first_words);
    tb_json_add_int(out, "turns", log->turns);
    tb_json_add_int(out, "failed_turns", log->failed_turns);
    tb_json_add_billionths(out, "cost_usd", (uint64_t)log->cost);
    tb_json_add_string_or_null(out, "model", tb_str(log->model));
    put_time(out, "first_used", log->first_used);
    put_time(out, "last_used", log->last_used);
    tb_json_add_int(out, "bytes", log->size);
}

static void put_failure(tb_buf_t *out, const tb_index_row_t *row, list_t *list) {
    (void)list;
    const tb_index_failure_t *failure = &row->failure;
    tb_json_add_int(out, "turn", failure->turn);
    put_time(out, "time", failure->time);
    tb_json_add_string_or_null(out, "model", failure->model);
    tb_json_add_int(out, "code", failure->code);
    tb_json_add_string(out, "kind", failure->kind);
    tb_json_add_string(out, "message", failure->message);
}

typedef struct {
    int64_t items_before;
    tb_buf_t text;
} item_finder_t;

static void take_wanted_item(void *ctx, const tb_searchable_t *item) {
    item_finder_t *finder = ctx;
    const tb_searchable_t shortened = tb_item_shorten(item);
    if (finder->items_before-- == 0)
        tb_item_put_text(&finder->text, &shortened);
}

static void put_snippet(tb_buf_t *out, const tb_index_row_t *row, list_t *list) {
    if (list->line.log != row->log.id || list->line.offset != row->item.offset) {
        tb_record_free(list->line.record);
        list->line.log = row->log.id;
        list->line.offset = row->item.offset;
        list->line.record = tb_index()->read_record(&row->log, row->item.offset);
    }
    item_finder_t finder = {.items_before = row->item.ordinal};
    if (list->line.record)
        tb_searchable_each(list->line.record, take_wanted_item, &finder);
    tb_buf_t snippet = {0};
    tb_words_snippet(&snippet, tb_buf_str(&finder.text), list->filter.text);
    tb_json_add_string(out, "snippet", tb_buf_str(&snippet));
    tb_buf_free(&snippet);
    tb_buf_free(&finder.text);
}

static void put_match(tb_buf_t *out, const tb_index_row_t *row, list_t *list) {
    tb_json_add_int(out, "turn", row->item.turn > 0 ? row->item.turn : 0);
    if (row->item.turn < 0)
        tb_json_add_int(out, "place", -row->item.turn);
    put_time(out, "time", row->item.time);
    tb_json_add_cstring(
        out, "kind", tb_item_kind_names[(uint64_t)row->item.kind % TB_COUNT(tb_item_kind_names)]);
    tb_json_add_string_or_null(out, "tool", row->item.tool);
    put_snippet(out, row, list);
}

/* ---- The answer ---- */

static void put_note(tb_query_t *query, const char *lack) {
    char name[TB_LOG_NAME_SIZE];
    const int64_t bad_logs = tb_index()->bad_logs(name);
    tb_json_add_bool(&query->answer, "complete", !lack);
    if (lack)
        tb_json_add_cstring(&query->answer, "note", lack);
    else if (bad_logs > 0)
        tb_json_add_string(
            &query->answer, "note",
            tb_pool_printf(query->pool,
                           "lines that cannot be read were left out, in the log of \"%s\"%s; "
                           "tightbeam verify names them",
                           name, bad_logs > 1 ? " and in others" : ""));
}

static bool answer(tb_query_t *query, const char *lack) {
    list_t *list = query->state;
    if (list->filter.text.len > 0 && tb_words_count(list->filter.text) == 0) {
        tb_query_fail(query, TB_QUERY_INVALID,
                      "a search compares words, and this text has none; add a letter, a digit or "
                      "one of " TB_WORDS_SYMBOLS);
        return false;
    }
    if (list->kind->needs_words && !tb_index()->has_words())
        lack =
            "the disk is nearly full, so the index has given the room for its words to the logs; "
            "enlarge the disk, or erase old conversations";
    /* One row more shows whether there is a further page. */
    tb_index_filter_t filter = list->filter;
    const size_t limit = filter.limit++;
    tb_index_row_t *rows = TB_NEW(query->pool, tb_index_row_t, filter.limit);
    const size_t count = list->read(query->pool, &filter, rows);
    const tb_index_place_t last = rows[limit - 1].place;
    tb_buf_t *out = &query->answer;
    TB_JSON_DOCUMENT (out) {
        TB_JSON_IN_ARRAY (out, list->kind->name)
            for (size_t i = 0; i < count && i < limit; i++)
                TB_JSON_IN_OBJECT (out, NULL) {
                    const tb_str_t id = tb_str(rows[i].log.name);
                    tb_json_add_string(out, "client", tb_conversation_id_client(id));
                    tb_json_add_string(out, "conversation", tb_conversation_id_name(id));
                    if (list->kind->put_row)
                        list->kind->put_row(out, &rows[i], list);
                }
        tb_json_add_string_or_null(
            out, "next",
            count > limit
                ? tb_pool_printf(query->pool, "%" PRId64 "-%" PRId64, last.major, last.minor)
                : TB_STR(""));
        put_note(query, lack);
    }
    tb_record_free(list->line.record);
    memset(&list->line, 0, sizeof list->line);
    return true;
}

static void start_list(tb_query_t *query, const list_kind_t *kind, tb_index_list_t *read) {
    list_t *list = query->state = TB_NEW(query->pool, list_t, 1);
    list->kind = kind;
    list->read = read;
    tb_err_t err;
    if (get_filter(query, &list->filter, &err))
        tb_indexer_answer(query, answer);
    else
        tb_query_fail(query, TB_QUERY_INVALID, "%s", err.text);
}

void tb_query_conversations(tb_query_t *query) {
    static const list_kind_t kind = {"conversations", .put_row = put_conversation};
    start_list(query, &kind, tb_index()->conversations);
}

void tb_query_search(tb_query_t *query) {
    static const list_kind_t kind = {"matches", put_match, .needs_words = true};
    if (tb_json_get_string(query->params, "text").len == 0 &&
        tb_json_get_string(query->params, "tool").len == 0)
        tb_query_fail(query, TB_QUERY_INVALID, "a search needs a text or a tool's name");
    else
        start_list(query, &kind, tb_index()->search);
}

void tb_query_failures(tb_query_t *query) {
    static const list_kind_t kind = {"failures", .put_row = put_failure};
    start_list(query, &kind, tb_index()->failures);
}

void tb_query_forks(tb_query_t *query) {
    static const list_kind_t kind = {"forks", .needs_words = true};
    start_list(query, &kind, tb_index()->forks);
}
