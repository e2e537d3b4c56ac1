#include "query/index_line.h"

#include "core/utf8.h"
#include "history/meaning.h"
#include "history/relayed_record.h"
#include "query/item_text.h"
#include "query/words.h"

#define FAILURE_MESSAGE_MAX 300
/* A shorter answer, such as "Done.", does not show by itself where it came from. */
#define TELLING_SIZE 100

typedef struct {
    tb_index_log_t *log;
    const tb_record_t *record;
    tb_index_item_t item; /* The next one. */
    tb_buf_t text, scratch;
} line_t;

/* ---- Keys ---- */

static int64_t key_of(line_t *line, const char *kind, tb_str_t a, tb_str_t b) {
    line->scratch.len = 0;
    tb_buf_puts(&line->scratch, kind);
    tb_meaning_add_exact(&line->scratch, a);
    tb_block_t block = {TB_TEXT, .data = b};
    tb_meaning_add_text(&line->scratch, &(tb_message_t){.blocks = &block, .block_count = 1});
    return tb_index_hash(tb_buf_str(&line->scratch));
}

static int64_t key_of_input(line_t *line, const tb_searchable_t *call) {
    line->scratch.len = 0;
    tb_meaning_add_exact(&line->scratch, call->tool);
    tb_meaning_add_json(&line->scratch, call->text);
    return tb_index_hash(tb_buf_str(&line->scratch));
}

/* Agents tidy a call's input, so a call is known by its id. Gemini's agents keep no ids. */
static int64_t key_of_item(line_t *line, const tb_searchable_t *item) {
    if (item->kind != TB_SEARCHABLE_CALL)
        return key_of(line, tb_item_kind_names[tb_item_kind(item)], item->call_id, item->text);
    const bool is_geminis =
        line->record->type == TB_RECORD_REQUEST &&
        tb_endpoints[line->record->relayed->endpoint].protocol == TB_PROTOCOL_GEMINI;
    return is_geminis || item->call_id.len == 0 ? key_of_input(line, item)
                                                : key_of(line, "call", item->call_id, item->tool);
}

/* Whether a model gave the record's messages and calls, rather than the agent. */
static bool is_from_model(const tb_record_t *record) {
    return record->type != TB_RECORD_REQUEST &&
           (record->type != TB_RECORD_MESSAGE || record->message.stop != TB_STOP_NONE ||
            record->turn == 0);
}

static void add_keys(line_t *line, const tb_searchable_t *item, int64_t key) {
    const tb_index_log_t *log = line->log;
    const bool is_call = item->kind == TB_SEARCHABLE_CALL;
    tb_key_kind_t kind = tb_item_kind(item) == TB_ITEM_USER ? TB_KEY_PERSON : TB_KEY_OTHER;
    if (item->role == TB_ASSISTANT && !is_from_model(line->record))
        tb_index()->add_carried(log, key);
    else if (item->role == TB_ASSISTANT)
        kind = !is_call && item->text.len >= TELLING_SIZE ? TB_KEY_ANSWER : TB_KEY_SHORT_ANSWER;
    tb_index()->add_key(log, key, kind, TB_STR(""));
    if (!is_call)
        return;
    tb_index()->add_key(log, key_of(line, "id", item->call_id, TB_STR("")), TB_KEY_OTHER,
                        item->tool);
    if (line->record->relayed && is_from_model(line->record))
        tb_index()->add_key(log, key_of_input(line, item), kind, TB_STR(""));
}

/* ---- Items ---- */

static void note_first_words(line_t *line, tb_str_t message) {
    const tb_str_t words = tb_persons_words(message);
    if (words.len == 0)
        return;
    line->scratch.len = 0;
    tb_words_snippet(&line->scratch, words, TB_STR(""));
    tb_index()->set_first_words(line->log, tb_buf_str(&line->scratch));
    line->log->has_first_words = true;
}

static void add_item(line_t *line, const tb_searchable_t *item) {
    const int64_t key = key_of_item(line, item);
    /* An agent of the HTTP API sends everything again, and not always in the same form. */
    if (line->record->type == TB_RECORD_REQUEST && tb_index()->find_key(line->log, key, NULL, NULL))
        return;
    add_keys(line, item, key);
    line->item.kind = tb_item_kind(item);
    line->item.tool = item->tool;
    tb_pool_t *pool = NULL;
    if (item->kind == TB_SEARCHABLE_RESULT && item->tool.len == 0)
        tb_index()->find_key(line->log, key_of(line, "id", item->call_id, TB_STR("")),
                             pool = tb_pool_new(), &line->item.tool);
    line->text.len = 0;
    tb_item_put_text(&line->text, item);
    tb_index()->add_item(line->log, &line->item, tb_buf_str(&line->text));
    tb_pool_free(pool);
}

static void on_item(void *ctx, const tb_searchable_t *item) {
    line_t *line = ctx;
    const tb_searchable_t shortened = tb_item_shorten(item);
    if (!item->is_system && tb_index()->has_words())
        add_item(line, &shortened);
    if (!item->is_system && tb_item_kind(item) == TB_ITEM_USER && !line->log->has_first_words)
        note_first_words(line, shortened.text);
    line->item.ordinal++;
}

/* ---- Sums ---- */

static tb_str_t model_of(const tb_record_t *record) {
    if (record->type == TB_RECORD_TURN || record->type == TB_RECORD_REQUEST)
        return record->start.model;
    if (record->type == TB_RECORD_FALLBACK)
        return record->ending.next_model;
    return record->relayed ? record->relayed->model : TB_STR("");
}

static void add_failure(const line_t *line) {
    const tb_turn_error_t *error = &line->record->ending.error;
    line->log->failed_turns++;
    tb_index()->add_failure(
        line->log,
        &(tb_index_failure_t){.offset = line->item.offset,
                              .turn = line->item.turn,
                              .code = error->code,
                              .time = line->item.time,
                              .model = tb_str(line->log->model),
                              .kind = tb_str(tb_error_kind_names[error->kind]),
                              .message = tb_utf8_cut(error->message, FAILURE_MESSAGE_MAX)});
}

static void add_to_sums(const line_t *line) {
    tb_index_log_t *log = line->log;
    const tb_record_t *record = line->record;
    if (record->type == TB_RECORD_REPAIRED)
        return; /* A repair is no use of the conversation. */
    if (!log->first_used)
        log->first_used = line->item.time;
    if (line->item.time > log->last_used)
        log->last_used = line->item.time;
    /* The original's logs have no lines for turns, so their answers are counted. */
    log->turns += record->type == TB_RECORD_TURN || record->type == TB_RECORD_REQUEST ||
                  (record->turn == 0 && record->type == TB_RECORD_MESSAGE &&
                   record->message.msg.role == TB_ASSISTANT);
    const tb_str_t model = model_of(record);
    if (model.len > 0 && !tb_str_is(model, log->model)) {
        tb_str_copy(log->model, sizeof log->model, model);
        tb_index()->add_model(log, model);
    }
    if (record->type == TB_RECORD_FAILED)
        add_failure(line);
}

bool tb_index_line(tb_index_log_t *log, const tb_line_t *text) {
    tb_err_t unused;
    const tb_record_t *record = tb_record_decode(text->text, &unused);
    if (!record)
        return false;
    line_t line = {log, record, .item = {.offset = text->offset, .turn = (int64_t)record->turn}};
    if (!tb_timestamp_parse(record->time, &line.item.time))
        line.item.time = log->last_used ? log->last_used : log->changed;
    if (record->receipt && record->receipt->cost < (uint64_t)(INT64_MAX / 2 - log->cost))
        log->cost += (int64_t)record->receipt->cost;
    /* Of a router's log, only the cost counts. */
    if (!tb_str_take_end(&(tb_str_t){log->name, strlen(log->name)}, TB_ROUTER_SUFFIX)) {
        add_to_sums(&line);
        if (record->turn == 0 && record->type == TB_RECORD_MESSAGE)
            line.item.turn = -(log->turns + (record->message.msg.role != TB_ASSISTANT));
        tb_searchable_each(record, on_item, &line);
    }
    tb_buf_free(&line.text);
    tb_buf_free(&line.scratch);
    tb_record_free(record);
    return true;
}
