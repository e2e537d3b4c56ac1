#include "cli/relayed_transcript.h"

#include "cli/branches.h"
#include "cli/provenance.h"
#include "cli/thoughts.h"
#include "cli/transcript.h"
#include "core/map.h"
#include "history/limits.h"
#include "history/meaning.h"
#include "history/rebuild.h"
#include "protocol/protocol.h"

#include <inttypes.h>
#include <stdlib.h>

/* After a departure, a run of at least this many unchanged messages is only named. */
#define SHORTEST_NAMED_RUN 3

/* The messages that a piece holds, as their numbers in `branches`. */
typedef struct {
    bool is_read;
    tb_protocol_t protocol;
    tb_numbers_t messages;
} reading_t;

/* A system prompt or a set of tools that has been shown. */
typedef struct {
    tb_hash_t hash;
    uint64_t turn;
} shown_t;

struct tb_relayed_transcript {
    tb_pool_t *pool;
    tb_piece_table_t *table;
    tb_branches_t *branches;
    tb_provenance_t *provenance;
    reading_t *readings; /* By the piece's place in the table. */
    size_t reading_count, reading_capacity;
    tb_map_t shown;
};

/* The formatting of one record. */
typedef struct {
    tb_relayed_transcript_t *transcript;
    const tb_record_t *record;
    tb_buf_t *out;
    tb_pool_t *pool;
    /* For a request: */
    tb_protocol_t protocol;
    tb_branch_t branch;
    size_t capacity;         /* Of the branch's messages. */
    const tb_branch_t *base; /* The nearest earlier branch, or NULL. */
    size_t shared;           /* The messages with which both start. */
} writer_t;

tb_relayed_transcript_t *tb_relayed_transcript_new(void) {
    tb_pool_t *pool = tb_pool_new();
    tb_relayed_transcript_t *transcript = TB_NEW(pool, tb_relayed_transcript_t, 1);
    *transcript = (tb_relayed_transcript_t){pool, tb_piece_table_new(true), tb_branches_new(),
                                            .provenance = tb_provenance_new()};
    return transcript;
}

void tb_relayed_transcript_free(tb_relayed_transcript_t *transcript) {
    if (!transcript)
        return;
    tb_piece_table_free(transcript->table);
    tb_branches_free(transcript->branches);
    tb_provenance_free(transcript->provenance);
    free(transcript->readings);
    tb_map_clear(&transcript->shown);
    tb_pool_free(transcript->pool);
}

static const tb_json_t *read_json(tb_pool_t *pool, tb_str_t text) {
    return tb_json_read(pool, text, &(tb_err_t){0});
}

static void put_turn(const writer_t *writer) {
    tb_transcript_add_time(writer->out, writer->record);
    tb_buf_printf(writer->out, "turn %" PRIu64, writer->record->turn);
}

/* Ends the entry before, and starts another. Turns interleave, so each entry names its own. */
static void next_entry(const writer_t *writer) {
    tb_buf_puts(writer->out, "\n");
    put_turn(writer);
    tb_buf_puts(writer->out, ": ");
}

static void put_changes(const writer_t *writer) {
    TB_JSON_EACH_ITEM (change, read_json(writer->pool, writer->record->relayed->changes))
        tb_transcript_add_field(writer->out, "\n  changed: ", tb_json_string(change));
}

/* ---- Reading a request's history ---- */

static void add_number(writer_t *writer, uint64_t number) {
    tb_numbers_t *messages = &writer->branch.messages;
    messages->items = tb_grow(messages->items, messages->count, &writer->capacity, sizeof number);
    messages->items[messages->count++] = number;
}

static tb_numbers_t number_messages(const writer_t *writer, const tb_sent_messages_t *sent) {
    const tb_numbers_t numbers = {TB_NEW(writer->transcript->pool, uint64_t, sent->count),
                                  sent->count};
    for (size_t i = 0; i < sent->count; i++)
        numbers.items[i] = tb_branches_number(writer->transcript->branches, &sent->items[i]);
    return numbers;
}

static void add_numbers(writer_t *writer, tb_numbers_t numbers) {
    for (size_t i = 0; i < numbers.count; i++)
        add_number(writer, numbers.items[i]);
}

static void put_unknown_thoughts(const writer_t *writer, const tb_json_t *item) {
    const tb_thoughts_t thoughts = tb_thoughts_of(item);
    for (size_t i = 0; i < thoughts.count; i++) {
        if (tb_provenance_has_thought(writer->transcript->provenance, thoughts.items[i]))
            continue;
        tb_buf_printf(writer->out, "\n  message %zu has thinking that no logged answer has:",
                      writer->branch.messages.count + 1);
        tb_transcript_add_text(writer->out, thoughts.items[i]);
    }
    free(thoughts.items);
}

/* An item with no message in it still reaches the model, so it is shown when it first occurs. */
static tb_numbers_t read_piece(const writer_t *writer, tb_str_t text) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *item = read_json(pool, text);
    tb_sent_messages_t sent = {0};
    tb_protocol_read_item(pool, writer->protocol, item, &sent);
    if (sent.count > 0)
        put_unknown_thoughts(writer, item);
    else if (!(item && writer->protocol == TB_PROTOCOL_RESPONSES &&
               tb_provenance_has_reasoning(writer->transcript->provenance, item)))
        tb_transcript_add_json(writer->out, "\n  an item with only thinking, or nothing: ", text);
    const tb_numbers_t numbers = number_messages(writer, &sent);
    tb_pool_free(pool);
    return numbers;
}

/* NULL if the piece is lost. */
static const reading_t *reading_of(const writer_t *writer, uint64_t piece) {
    tb_relayed_transcript_t *transcript = writer->transcript;
    size_t place;
    if (!tb_piece_table_place(transcript->table, piece, &place))
        return NULL;
    while (transcript->reading_count <= place) {
        transcript->readings = tb_grow(transcript->readings, transcript->reading_count,
                                       &transcript->reading_capacity, sizeof(reading_t));
        transcript->readings[transcript->reading_count++] = (reading_t){0};
    }
    reading_t *reading = &transcript->readings[place];
    if (!reading->is_read || reading->protocol != writer->protocol)
        *reading = (reading_t){true, writer->protocol,
                               read_piece(writer, tb_piece_table_text(transcript->table, piece))};
    return reading;
}

/* A history that is no array, such as an embedding's input, is among `settings`. */
static void read_history(writer_t *writer, const tb_api_request_t *settings) {
    tb_turn_list_t list;
    if (!tb_piece_table_list(writer->transcript->table, writer->record->turn,
                             tb_history_list_of(settings->endpoint), &list)) {
        tb_sent_messages_t sent = {0};
        tb_api_request_messages(writer->pool, settings, &sent);
        add_numbers(writer, number_messages(writer, &sent));
    }
    size_t lost = 0;
    /* No request has more messages than values. */
    for (size_t i = 0;
         i < list.numbers.count && writer->branch.messages.count <= TB_JSON_VALUES_MAX; i++) {
        const reading_t *reading = reading_of(writer, list.numbers.items[i]);
        if (reading)
            add_numbers(writer, reading->messages);
        else
            lost++;
    }
    if (lost > 0)
        tb_buf_printf(writer->out, "\n  the log has lost %zu of the %zu items of its history", lost,
                      list.numbers.count);
    free(list.numbers.items);
}

/* ---- The system prompt and the tools ---- */

/* Starts the entry for one of them, unless it is as in the base. True if its content must follow.
 * `of_base` is NULL if there is no base. */
static bool begin_setting(const writer_t *writer, const char *name, const tb_hash_t *hash,
                          const tb_hash_t *of_base, bool is_empty) {
    if (of_base ? strcmp(hash->hex, of_base->hex) == 0 : is_empty)
        return false;
    next_entry(writer);
    tb_buf_printf(writer->out, "%s%s", name, is_empty ? ": none" : "");
    if (is_empty)
        return false;
    shown_t *shown = tb_map_get(&writer->transcript->shown, hash->hex);
    if (shown) {
        tb_buf_printf(writer->out, ", as in turn %" PRIu64, shown->turn);
        return false;
    }
    shown = TB_NEW(writer->transcript->pool, shown_t, 1);
    *shown = (shown_t){*hash, writer->record->turn};
    tb_map_add(&writer->transcript->shown, shown);
    return true;
}

static void put_system(writer_t *writer, const tb_api_request_t *settings) {
    const tb_str_t text = tb_api_request_system(writer->pool, settings);
    tb_buf_t meaning = {0};
    tb_buf_puts(&meaning, "system");
    tb_buf_add(&meaning, text);
    writer->branch.system = tb_sha256(tb_buf_str(&meaning));
    tb_buf_free(&meaning);
    if (begin_setting(writer, "system", &writer->branch.system,
                      writer->base ? &writer->base->system : NULL, text.len == 0))
        tb_transcript_add_text(writer->out, text);
}

static void put_tools(writer_t *writer, const tb_api_request_t *settings) {
    size_t count;
    const tb_str_t *names = tb_api_request_tool_names(writer->pool, settings, &count);
    tb_buf_t meaning = {0};
    for (size_t i = 0; i < count; i++)
        tb_meaning_add_exact(&meaning, names[i]);
    if (count > 0)
        tb_buf_add(&meaning, tb_json_get_span(settings->root, "tools"));
    writer->branch.tools = tb_sha256(tb_buf_str(&meaning));
    tb_buf_free(&meaning);
    if (begin_setting(writer, "tools", &writer->branch.tools,
                      writer->base ? &writer->base->tools : NULL, count == 0))
        for (size_t i = 0; i < count; i++)
            tb_transcript_add_field(writer->out, i ? ", " : ": ", names[i]);
}

/* ---- A request's messages. Positions count from 0 here, and from 1 in the output. ---- */

static const tb_sent_message_t *message_at(const writer_t *writer, size_t at) {
    return tb_branches_message(writer->transcript->branches, writer->branch.messages.items[at]);
}

static void put_sent(const writer_t *writer, const tb_sent_message_t *sent) {
    next_entry(writer);
    if (sent->is_system) {
        tb_buf_puts(writer->out, "system");
        tb_transcript_add_content(writer->out, &sent->msg);
    } else {
        tb_transcript_add_message(writer->out, &(tb_answer_t){.msg = sent->msg});
    }
}

static tb_origin_t find_origin(const writer_t *writer, const tb_message_t *const *messages,
                               size_t count) {
    return tb_provenance_find(writer->transcript->provenance, writer->protocol, messages, count,
                              writer->base ? writer->base->turn : 0);
}

/* `msg` is needed only if it is not a whole answer, which has been shown already. */
static void put_assistants(const writer_t *writer, tb_origin_t origin, const tb_message_t *msg) {
    static const char *const marks[] = {
        [TB_GIVEN_NOT] = "but no model gave this through Tightbeam",
        [TB_GIVEN_WITH_OTHER_INPUT] = "but a call's arguments differ from those of turn",
        [TB_GIVEN_AFTER_PREFILL] = "the agent's own start, and then the answer of turn",
        [TB_GIVEN_IN_PART] = "a part of the answer of turn",
        [TB_GIVEN_WHOLE] = "the answer of turn",
    };
    next_entry(writer);
    tb_buf_printf(writer->out, "assistant, %s", marks[origin.given]);
    if (origin.given != TB_GIVEN_NOT)
        tb_buf_printf(writer->out, " %" PRIu64, origin.turn);
    if (origin.given != TB_GIVEN_WHOLE)
        tb_transcript_add_content(writer->out, msg);
}

/* Shows assistant messages that follow each other. `follows_base` says that they come right after
 * the base's last message, where the base's own answer needs no mention. */
static void put_run(const writer_t *writer, size_t at, size_t count, bool follows_base) {
    const tb_message_t **messages = TB_NEW(writer->pool, const tb_message_t *, count);
    for (size_t i = 0; i < count; i++)
        messages[i] = &message_at(writer, at + i)->msg;
    const tb_origin_t origin = find_origin(writer, messages, count);
    if (origin.given != TB_GIVEN_WHOLE) {
        for (size_t i = 0; i < count; i++)
            put_assistants(writer, find_origin(writer, &messages[i], 1), messages[i]);
    } else if (!follows_base || origin.turn != writer->base->turn) {
        put_assistants(writer, origin, NULL);
    }
}

static void put_messages(const writer_t *writer, size_t at, size_t end, bool follows_base) {
    for (; at < end; follows_base = false) {
        size_t count = 0;
        while (at + count < end && message_at(writer, at + count)->msg.role == TB_ASSISTANT)
            count++;
        if (count > 0)
            put_run(writer, at, count, follows_base);
        else
            put_sent(writer, message_at(writer, at));
        at += count > 0 ? count : 1;
    }
}

/* Shows what follows the shared start, but only names the runs that the base has too. */
static void put_departure(const writer_t *writer) {
    const tb_numbers_t base = writer->base->messages;
    const tb_ranges_t ranges = tb_ranges_find(writer->pool, writer->branch.messages, base);
    size_t at = 0, shown = writer->shared;
    bool follows_base = false;
    for (size_t i = 0; i < ranges.count; at += ranges.items[i++].count) {
        const tb_range_t *range = &ranges.items[i];
        if (at < shown || !range->is_copy || range->count < SHORTEST_NAMED_RUN)
            continue;
        put_messages(writer, shown, at, follows_base);
        shown = at + range->count;
        follows_base = range->first + range->count == base.count;
        next_entry(writer);
        tb_buf_printf(writer->out,
                      "messages %zu to %zu are those from %" PRIu64 " on in turn %" PRIu64, at + 1,
                      shown, range->first + 1, writer->base->turn);
    }
    put_messages(writer, shown, writer->branch.messages.count, follows_base);
}

static bool continues_base(const writer_t *writer) {
    return writer->base && writer->shared == writer->base->messages.count;
}

/* Says nothing of a history that has only grown. */
static void put_relation(const writer_t *writer) {
    const size_t count = writer->branch.messages.count;
    const uint64_t turn = writer->base ? writer->base->turn : 0;
    tb_buf_t *out = writer->out;
    if (!writer->base) {
        if (count > 0 && !tb_branches_is_empty(writer->transcript->branches))
            tb_buf_puts(out, "\n  a history of its own, unrelated to the turns before");
    } else if (continues_base(writer)) {
        if (writer->shared == count)
            tb_buf_printf(out, "\n  repeats the history of turn %" PRIu64, turn);
    } else if (writer->shared == count) {
        tb_buf_printf(out, "\n  departs from the history of turn %" PRIu64 ": ends at message %zu",
                      turn, count);
    } else {
        tb_buf_printf(out, "\n  departs from the history of turn %" PRIu64 " at message %zu", turn,
                      writer->shared + 1);
    }
}

static tb_api_request_t read_settings(const writer_t *writer) {
    tb_buf_t body = {0};
    tb_err_t err;
    if (!tb_request_rebuild_settings(writer->transcript->table, writer->record, &body, &err))
        tb_buf_printf(writer->out, "\n  %s", err.text);
    const tb_str_t text = tb_pool_copy(writer->pool, tb_buf_str(&body));
    tb_buf_free(&body);
    return (tb_api_request_t){writer->record->relayed->endpoint,
                              .root = read_json(writer->pool, text)};
}

static void put_request(writer_t *writer) {
    tb_relayed_transcript_t *transcript = writer->transcript;
    const tb_record_t *record = writer->record;
    const tb_endpoint_info_t *endpoint = &tb_endpoints[record->relayed->endpoint];
    writer->protocol = endpoint->protocol;
    writer->branch.turn = record->turn;
    tb_provenance_begin_turn(transcript->provenance, record->turn, writer->protocol);
    tb_transcript_add_field(writer->out, ", model ", record->start.model);
    tb_buf_printf(writer->out, ", API %s", endpoint->name);
    if (!tb_str_eq(record->relayed->asked_model, record->start.model))
        tb_transcript_add_field(writer->out, ", asked for ", record->relayed->asked_model);
    put_changes(writer);

    const tb_api_request_t settings = read_settings(writer);
    read_history(writer, &settings);
    const tb_numbers_t messages = writer->branch.messages;
    const bool has_history = writer->protocol != TB_PROTOCOL_EMBEDDINGS;
    if (has_history) {
        writer->base = tb_branches_nearest(transcript->branches, messages, &writer->shared);
        put_relation(writer);
    }
    put_system(writer, &settings);
    put_tools(writer, &settings);
    const bool continues = continues_base(writer);
    if (writer->base && !continues)
        put_departure(writer);
    else
        put_messages(writer, writer->shared, messages.count, continues);
    const tb_message_t *last =
        messages.count > 0 ? &message_at(writer, messages.count - 1)->msg : NULL;
    if (last && last->role == TB_ASSISTANT)
        tb_provenance_add_prefill(transcript->provenance, record->turn, last);
    /* No model has seen a history that was only counted, so a later request still shows it. */
    if (has_history && !endpoint->counts_tokens && messages.count > 0)
        tb_branches_add(transcript->branches, writer->branch, continues ? writer->base : NULL);
    else
        free(messages.items);
}

/* ---- Calls and endings ---- */

/* The items of a Responses answer, as an array. */
static const tb_json_t *read_items(const writer_t *writer, const tb_ranges_t *ranges) {
    const tb_numbers_t numbers = tb_ranges_expand(ranges, (tb_numbers_t){0});
    tb_buf_t array = {0};
    TB_JSON_IN_ARRAY (&array, NULL)
        for (size_t i = 0; i < numbers.count && array.len <= TB_REQUEST_MAX; i++) {
            const tb_str_t text = tb_piece_table_text(writer->transcript->table, numbers.items[i]);
            if (text.len > 0)
                tb_json_add_raw(&array, NULL, text);
        }
    const tb_json_t *items =
        read_json(writer->pool, tb_pool_copy(writer->pool, tb_buf_str(&array)));
    tb_buf_free(&array);
    free(numbers.items);
    return items;
}

/* Shows what the items hold besides the answer's text and calls. */
static void put_other_blocks(const writer_t *writer, const tb_json_t *items) {
    tb_sent_messages_t sent = {0};
    TB_JSON_EACH_ITEM (item, items)
        tb_protocol_read_item(writer->pool, TB_PROTOCOL_RESPONSES, item, &sent);
    for (size_t i = 0; i < sent.count; i++) {
        const tb_message_t *msg = &sent.items[i].msg;
        for (size_t k = 0; k < msg->block_count; k++)
            if (msg->blocks[k].type != TB_TEXT)
                tb_transcript_add_json(writer->out, "\n  output: ", msg->blocks[k].data);
    }
}

static void put_output(const writer_t *writer) {
    const tb_relayed_record_t *relayed = writer->record->relayed;
    const tb_ranges_t *ranges = relayed->lists[TB_PIECES_OUTPUT];
    const tb_json_t *output =
        ranges ? read_items(writer, ranges) : read_json(writer->pool, relayed->output);
    if (!output)
        return;
    tb_provenance_add_output(writer->transcript->provenance, writer->record->turn, output);
    if (ranges)
        put_other_blocks(writer, output);
    else
        TB_JSON_EACH_ITEM (item, output)
            tb_transcript_add_json(writer->out, "\n  output: ", item->span);
}

static void put_given(const writer_t *writer) {
    const tb_record_t *record = writer->record;
    const tb_relayed_record_t *relayed = record->relayed;
    tb_message_t given = {TB_ASSISTANT, .calls = relayed->calls, .call_count = relayed->call_count};
    tb_buf_puts(writer->out, ": ");
    tb_transcript_add_body(writer->out, record);
    if (record->type == TB_RECORD_FALLBACK)
        return;
    tb_transcript_add_content(writer->out, &given);
    tb_transcript_add_field(writer->out, "\n  note: ", relayed->note);
    put_output(writer);
    put_changes(writer);

    const bool was_cut = record->type == TB_RECORD_FAILED || record->type == TB_RECORD_CANCELLED;
    tb_block_t cut_text = {TB_TEXT, .data = was_cut ? record->ending.text : TB_STR("")};
    given.blocks = &cut_text;
    given.block_count = 1;
    if (record->type == TB_RECORD_MESSAGE)
        given = record->message.msg;
    tb_provenance_add(writer->transcript->provenance, record->turn, &given, was_cut);
}

void tb_relayed_transcript_add(tb_relayed_transcript_t *transcript, tb_buf_t *out,
                               const tb_record_t *record) {
    tb_piece_table_apply(transcript->table, record);
    writer_t writer = {transcript, record, out, .pool = tb_pool_new()};
    put_turn(&writer);
    if (record->type == TB_RECORD_REQUEST)
        put_request(&writer);
    else
        put_given(&writer);
    tb_buf_puts(out, "\n");
    tb_pool_free(writer.pool);
}
