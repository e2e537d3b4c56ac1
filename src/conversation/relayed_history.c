#include "conversation/relayed_history.h"

#include "conversation/relayed_state.h"
#include "core/utf8.h"
#include "history/limits.h"
#include "history/piece_text.h"

#include <stdlib.h>

#define CHANGES_MAX 64 /* In one record. */
/* So many bytes of pieces may always be stored again. */
#define REPEATS_FREE (64 * TB_KIB)

/* What an id stands for: a response, or one item of its output. */
typedef struct {
    tb_answer_key_t key;
    uint64_t turn;
    const tb_ranges_t *output; /* Of a response. */
    uint64_t piece;            /* Of an item. */
} referent_t;

tb_relayed_history_t *tb_relayed_history_new(void) {
    tb_pool_t *pool = tb_pool_new();
    tb_relayed_history_t *history = TB_NEW(pool, tb_relayed_history_t, 1);
    *history = (tb_relayed_history_t){pool, .table = tb_piece_table_new(false),
                                      .answers = tb_given_answers_new()};
    return history;
}

void tb_relayed_history_free(tb_relayed_history_t *history) {
    if (!history)
        return;
    tb_map_clear(&history->responses);
    tb_map_clear(&history->items);
    tb_piece_table_free(history->table);
    tb_given_answers_free(history->answers);
    free(history->turns);
    tb_pool_free(history->pool);
}

size_t tb_relayed_history_bytes(const tb_relayed_history_t *history) {
    return sizeof *history + history->pool_bytes + tb_piece_table_bytes(history->table) +
           tb_given_answers_bytes(history->answers) +
           history->turn_capacity * sizeof *history->turns;
}

const tb_given_answers_t *tb_relayed_history_answers(const tb_relayed_history_t *history) {
    return history->answers;
}

bool tb_relayed_history_is_partial(const tb_relayed_history_t *history) {
    return history->is_partial;
}

bool tb_relayed_history_whole_fits(const tb_relayed_history_t *history, size_t memory) {
    return tb_piece_table_sizes(history->table).memory <= memory;
}

size_t tb_relayed_history_find_turn(const tb_relayed_history_t *history, uint64_t turn) {
    size_t low = 0, high = history->turn_count;
    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        if (history->turns[middle].turn < turn)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* ---- Applying ---- */

static void note_line(tb_relayed_history_t *history, const tb_record_t *record,
                      const tb_given_answer_t *answer) {
    const bool is_request = record->type == TB_RECORD_REQUEST;
    if (!is_request && !answer && !record->relayed->lists[TB_PIECES_OUTPUT])
        return;
    const size_t at = tb_relayed_history_find_turn(history, record->turn);
    if (at == history->turn_count || history->turns[at].turn != record->turn) {
        history->turns = tb_grow(history->turns, history->turn_count, &history->turn_capacity,
                                 sizeof *history->turns);
        memmove(&history->turns[at + 1], &history->turns[at],
                (history->turn_count++ - at) * sizeof *history->turns);
        history->turns[at] = (tb_turn_lines_t){.turn = record->turn};
    }
    tb_turn_lines_t *turn = &history->turns[at];
    uint64_t *line = is_request ? &turn->request_line : &turn->ending_line;
    history->has_repeated_lines |= *line != 0;
    *line = record->origin.line;
    if (answer) {
        turn->answer = answer;
        history->last_answered_turn = record->turn;
    }
}

/* If a provider repeats an id, the latest use counts. */
static void remember(tb_relayed_history_t *history, tb_map_t *map, tb_str_t id,
                     referent_t referent) {
    if (id.len == 0)
        return;
    referent.key = tb_answer_key_of_id(id);
    referent_t *place = tb_map_get(map, referent.key.hex);
    if (place) {
        *place = referent;
        return;
    }
    place = TB_NEW(history->pool, referent_t, 1);
    *place = referent;
    tb_map_add(map, place);
    history->pool_bytes += sizeof *place + TB_MAP_NODE_SIZE;
}

static void remember_output(tb_relayed_history_t *history, const tb_record_t *ending) {
    const tb_ranges_t *output =
        tb_ranges_copy(history->pool, ending->relayed->lists[TB_PIECES_OUTPUT]);
    history->pool_bytes += sizeof *output + output->count * sizeof(tb_range_t);
    remember(history, &history->responses, ending->relayed->response_id,
             (referent_t){.turn = ending->turn, .output = output});
    const tb_numbers_t numbers = tb_ranges_expand(output, (tb_numbers_t){0});
    for (size_t i = 0; i < numbers.count; i++) {
        const tb_str_t text = tb_piece_table_text(history->table, numbers.items[i]);
        if (text.len == 0)
            continue;
        tb_pool_t *pool = tb_pool_new();
        const tb_json_t *item = tb_json_read_stored(pool, text, 1, &(tb_err_t){0});
        remember(history, &history->items, tb_json_get_string(item, "id"),
                 (referent_t){.turn = ending->turn, .piece = numbers.items[i]});
        tb_pool_free(pool);
    }
    free(numbers.items);
}

void tb_relayed_history_apply(tb_relayed_history_t *history, const tb_record_t *record) {
    if (record->turn > history->last_turn)
        history->last_turn = record->turn;
    tb_piece_table_apply(history->table, record);
    note_line(history, record, tb_given_answers_add(history->answers, record));
    if (record->type != TB_RECORD_REQUEST && record->relayed->lists[TB_PIECES_OUTPUT])
        remember_output(history, record);
}

/* ---- Planning a request, and calls ---- */

static tb_str_t copy_cut(tb_pool_t *pool, tb_str_t text, size_t max) {
    return tb_pool_copy(pool, tb_utf8_cut(text, max));
}

/* Of a JSON array that may come from a Job, keeps the first strings. Anything else gives "". */
static tb_str_t checked_changes(tb_pool_t *pool, tb_str_t changes) {
    static const tb_json_rules_t rules = {
        .max_depth = 1, .max_values = TB_JSON_VALUES_MAX, .skips_deeper = true};
    if (changes.len == 0)
        return TB_STR("");
    tb_pool_t *scratch = tb_pool_new();
    tb_buf_t out = {0};
    size_t count = 0;
    TB_JSON_IN_ARRAY (&out, NULL)
        TB_JSON_EACH_ITEM (item, tb_json_read_with(scratch, changes, &rules, &(tb_err_t){0}))
            if (item->type == TB_JSON_STRING && count++ < CHANGES_MAX)
                tb_json_add_string(&out, NULL, tb_utf8_cut(item->string, TB_LABEL_MAX));
    changes = count > 0 ? tb_pool_copy(pool, tb_buf_str(&out)) : TB_STR("");
    tb_buf_free(&out);
    tb_pool_free(scratch);
    return changes;
}

const tb_record_t *tb_relayed_plan_request(const tb_relayed_history_t *history,
                                           const tb_relayed_opening_t *opening) {
    tb_record_t *record = tb_relayed_record_new(TB_RECORD_REQUEST, history->last_turn + 1);
    tb_pool_t *pool = record->pool;
    tb_relayed_record_t *relayed = record->relayed;
    record->start.client = tb_pool_copy(pool, opening->client);
    record->start.model = tb_pool_copy(pool, opening->model);
    relayed->endpoint = opening->endpoint;
    relayed->asked_model = copy_cut(pool, opening->asked_model, TB_LABEL_MAX);
    relayed->changes = checked_changes(pool, opening->changes);
    tb_piece_table_plan(history->table, opening->split, record);
    relayed->mark_count = opening->split->mark_count;
    relayed->marks = TB_NEW(pool, tb_cache_mark_t, relayed->mark_count);
    for (size_t i = 0; i < relayed->mark_count; i++) {
        relayed->marks[i] = opening->split->marks[i];
        relayed->marks[i].value = tb_pool_copy(pool, relayed->marks[i].value);
    }
    return record;
}

/* A log stays within three times its distinct content, and an answer is in it twice already. */
bool tb_relayed_may_repeat_too_much(const tb_relayed_history_t *history,
                                    const tb_record_t *request) {
    if (!history->is_partial || request->relayed->piece_count == 0)
        return false;
    tb_piece_sizes_t sizes = tb_piece_table_sizes(history->table);
    for (size_t i = 0; i < request->relayed->piece_count; i++)
        sizes.doubtful += request->relayed->pieces[i].len;
    return sizes.doubtful > REPEATS_FREE && sizes.doubtful > sizes.distinct / 2;
}

static tb_tool_call_t checked_call(tb_pool_t *pool, const tb_tool_call_t *call) {
    return (tb_tool_call_t){.id = copy_cut(pool, call->id, TB_LABEL_MAX),
                            .name = copy_cut(pool, call->name, TB_LABEL_MAX),
                            .input = tb_call_input_as_object(pool, call->input)};
}

const tb_record_t *tb_relayed_plan_calls(uint64_t turn, const tb_tool_call_t *calls, size_t count) {
    tb_record_t *record = tb_relayed_record_new(TB_RECORD_CALLS, turn);
    record->relayed->calls = TB_NEW(record->pool, tb_tool_call_t, count);
    record->relayed->call_count = count;
    for (size_t i = 0; i < count; i++)
        record->relayed->calls[i] = checked_call(record->pool, &calls[i]);
    return record;
}

/* ---- Planning an ending ---- */

/* Copies the ending, with the calls that no `calls` record has. */
static tb_record_t *copy_ending(const tb_relayed_ending_t *ending) {
    const tb_record_t *source = ending->ending;
    tb_record_t *record = tb_relayed_record_new(source->type, ending->request->turn);
    tb_record_set_receipt(record, source->receipt);
    tb_pool_t *pool = record->pool;
    tb_tool_call_t *calls = TB_NEW(pool, tb_tool_call_t, ending->call_count);
    size_t count = 0;
    for (size_t i = 0; i < ending->call_count; i++)
        if (!ending->is_logged[i])
            calls[count++] = checked_call(pool, &ending->calls[i]);
    if (source->type != TB_RECORD_MESSAGE) {
        record->ending = source->ending;
        record->ending.text = tb_pool_copy(pool, source->ending.text);
        record->ending.error.message = tb_pool_copy(pool, source->ending.error.message);
        record->relayed->calls = calls;
        record->relayed->call_count = count;
        return record;
    }
    tb_answer_t *answer = &record->message;
    *answer = source->message;
    answer->msg = tb_message_copy(pool, &source->message.msg);
    answer->reasoning = tb_pool_copy(pool, answer->reasoning);
    answer->msg.role = TB_ASSISTANT;
    answer->msg.calls = calls;
    answer->msg.call_count = count;
    if (answer->stop != TB_MAX_TOKENS)
        answer->stop = ending->call_count > 0 ? TB_TOOL_USE : TB_END_TURN;
    tb_str_t *state = &answer->msg.provider_state;
    if (state->len > 0 && !tb_json_object_text(pool, *state, state, &(tb_err_t){0}))
        *state = TB_STR("");
    return record;
}

/* NULL unless `output` is JSON that a request could hold too. */
static const tb_json_t *read_output(tb_pool_t *pool, tb_str_t output) {
    static const tb_json_rules_t rules = {.max_depth = TB_JSON_DOCUMENT_DEPTH_MAX - 1,
                                          .max_values = TB_JSON_VALUES_MAX,
                                          .refuses_repeated_keys = true};
    return tb_utf8_valid(output) ? tb_json_read_with(pool, output, &rules, &(tb_err_t){0}) : NULL;
}

/* As an array: of its own items, of itself, or of its bytes as a string if `tree` is NULL. */
static tb_str_t output_as_array(tb_pool_t *pool, tb_str_t output, const tb_json_t *tree) {
    if (output.len == 0 || (tb_json_is(tree, TB_JSON_ARRAY) && tree->length == 0))
        return TB_STR("");
    tb_buf_t out = {0};
    TB_JSON_IN_ARRAY (&out, NULL) {
        if (!tree)
            tb_json_add_string(&out, NULL, output);
        else if (tree->type != TB_JSON_ARRAY)
            tb_piece_write(&out, tree, false);
        TB_JSON_EACH_ITEM (item, tree)
            tb_piece_write(&out, item, false);
    }
    output = tb_pool_copy(pool, tb_buf_str(&out));
    tb_buf_free(&out);
    return output;
}

/* Agents also send back an answer that was cut off, so each ending gets keys. */
static void plan_keys(const tb_relayed_ending_t *ending, const tb_json_t *items,
                      tb_record_t *record) {
    tb_relayed_record_t *relayed = record->relayed;
    tb_block_t cut_text = {TB_TEXT};
    tb_message_t answer = {TB_ASSISTANT, &cut_text, .block_count = 1};
    if (record->type == TB_RECORD_MESSAGE)
        answer = record->message.msg;
    else
        cut_text.data = record->ending.text;
    answer.calls = (tb_tool_call_t *)ending->calls;
    answer.call_count = ending->call_count;
    tb_answer_key_t *keys =
        TB_NEW(record->pool, tb_answer_key_t, TB_ANSWER_KEYS_MAX + 1 + tb_json_item_count(items));
    size_t count = tb_answer_keys_given(tb_endpoints[ending->endpoint].protocol, &ending->context,
                                        &answer, keys);
    if (relayed->response_id.len > 0)
        keys[count++] = tb_answer_key_of_id(relayed->response_id);
    TB_JSON_EACH_ITEM (item, items)
        if (tb_json_get_string(item, "id").len > 0)
            keys[count++] = tb_answer_key_of_id(tb_json_get_string(item, "id"));
    relayed->keys = keys;
    relayed->key_count = count;
}

const tb_record_t *tb_relayed_plan_ending(const tb_relayed_history_t *history,
                                          const tb_relayed_ending_t *ending) {
    tb_record_t *record = copy_ending(ending);
    tb_relayed_record_t *relayed = record->relayed;
    relayed->changes = checked_changes(record->pool, ending->changes);
    relayed->model = tb_pool_copy(record->pool, ending->model);
    relayed->is_translated = ending->end.is_translated;
    relayed->note = copy_cut(record->pool, ending->end.note, TB_ERROR_TEXT_MAX);
    const bool is_response = ending->endpoint == TB_ENDPOINT_RESPONSES;
    if (is_response)
        relayed->response_id = copy_cut(record->pool, ending->end.response_id, TB_LABEL_MAX);

    tb_pool_t *scratch = tb_pool_new();
    tb_str_t output = ending->end.output;
    if (output.len == 0 && relayed->response_id.len > 0 && record->type == TB_RECORD_MESSAGE)
        output = TB_STR("[]"); /* So that the next request can name this response. */
    const tb_json_t *tree = output.len > 0 ? read_output(scratch, output) : NULL;
    const tb_json_t *items = is_response && tb_json_is(tree, TB_JSON_ARRAY) ? tree : NULL;
    if (items)
        tb_piece_table_plan(history->table, tb_output_split(scratch, items), record);
    else
        relayed->output = output_as_array(record->pool, output, tree);
    /* The provider's own items have the reasoning already. */
    if (tb_json_item_count(items) > 0 && record->type == TB_RECORD_MESSAGE &&
        !relayed->is_translated)
        record->message.msg.provider_state = TB_STR("");
    plan_keys(ending, items, record);
    tb_pool_free(scratch);
    return record;
}

/* ---- References ---- */

/* Adds the pieces' texts to `items`. False if one is lost. */
static bool add_texts(const tb_relayed_history_t *history, tb_pool_t *pool, tb_numbers_t numbers,
                      tb_str_t *items, size_t *count) {
    for (size_t i = 0; i < numbers.count; i++) {
        const tb_str_t text = tb_piece_table_text(history->table, numbers.items[i]);
        if (text.len == 0)
            return false;
        items[(*count)++] = tb_pool_copy(pool, text);
    }
    return true;
}

static bool recall_response(const tb_relayed_history_t *history, tb_pool_t *pool,
                            const referent_t *response, tb_str_t **items, size_t *count) {
    /* A request with no input has no list of it, but every request has its fields. */
    tb_turn_list_t input;
    const bool is_known =
        tb_piece_table_list(history->table, response->turn, TB_PIECES_FIELDS, &input);
    free(input.numbers.items);
    tb_piece_table_list(history->table, response->turn, TB_PIECES_CONTEXT, &input);
    const tb_numbers_t output = tb_ranges_expand(response->output, (tb_numbers_t){0});
    *items = TB_NEW(pool, tb_str_t, input.numbers.count + output.count);
    const bool ok = is_known && add_texts(history, pool, input.numbers, *items, count) &&
                    add_texts(history, pool, output, *items, count);
    free(input.numbers.items);
    free(output.items);
    return ok;
}

bool tb_relayed_recall(const tb_relayed_history_t *history, tb_pool_t *pool, tb_str_t id,
                       bool is_response, tb_str_t **items, size_t *count) {
    const tb_answer_key_t key = tb_answer_key_of_id(id);
    referent_t *referent = tb_map_get(is_response ? &history->responses : &history->items, key.hex);
    *count = 0;
    if (!referent)
        return false;
    /* A turn that is left out may have used the id again. Each id is a key of its answer too. */
    const tb_given_answer_t *newest = tb_given_answers_find(history->answers, &key, 1);
    if (history->is_partial && !(newest && newest->turn == referent->turn))
        return false;
    if (is_response)
        return recall_response(history, pool, referent, items, count);
    *items = TB_NEW(pool, tb_str_t, 1);
    return add_texts(history, pool, (tb_numbers_t){&referent->piece, 1}, *items, count);
}
