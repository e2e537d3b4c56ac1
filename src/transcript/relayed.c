#include "transcript/relayed.h"

#include "history/meaning.h"
#include "history/rebuild.h"
#include "protocol/protocol.h"
#include "protocol/thoughts.h"

#include <stdlib.h>

/* After a departure, a run of at least this many unchanged messages is only named. */
#define SHORTEST_NAMED_RUN 3

/* The messages that a piece holds, as their numbers in `branches`. */
typedef struct tb_piece_reading {
    bool is_read;
    tb_protocol_t protocol;
    tb_numbers_t messages;
} reading_t;

/* A system prompt or a set of tools that has been shown. */
typedef struct {
    tb_hash_t hash;
    uint64_t turn;
} shown_t;

/* The reading of one request. */
typedef struct {
    const tb_record_reading_t *reading;
    tb_transcript_t *transcript;
    tb_pool_t *pool;
    tb_protocol_t protocol;
    tb_branch_t branch;
    size_t capacity;         /* Of the branch's messages. */
    const tb_branch_t *base; /* The nearest earlier branch, or NULL. */
    size_t shared;           /* The messages with which both start. */
} request_t;

static const tb_json_t *read_json(tb_pool_t *pool, tb_str_t text) {
    return tb_json_read(pool, text, &(tb_err_t){0});
}

static void pass(const request_t *request, tb_entry_t entry) {
    tb_entry_pass(request->reading, entry);
}

/* Has the answers of the rest of the log remembered. False if that cannot change anything. */
static bool recall_answers(const request_t *request) {
    tb_transcript_t *transcript = request->transcript;
    if (!transcript->rest || transcript->has_recalled || !request->reading->sink)
        return false;
    transcript->has_recalled = true;
    transcript->lacks_answers =
        !transcript->rest->recall_answers(transcript->rest->context, transcript);
    return true;
}

/* ---- Reading a request's history ---- */

static void add_number(request_t *request, uint64_t number) {
    tb_numbers_t *messages = &request->branch.messages;
    messages->items = tb_grow(messages->items, messages->count, &request->capacity, sizeof number);
    messages->items[messages->count++] = number;
}

static tb_numbers_t number_messages(const request_t *request, const tb_sent_messages_t *sent) {
    const tb_numbers_t numbers = {TB_NEW(request->transcript->pool, uint64_t, sent->count),
                                  sent->count};
    for (size_t i = 0; i < sent->count; i++)
        numbers.items[i] = tb_branches_number(request->transcript->branches, &sent->items[i]);
    return numbers;
}

static void add_numbers(request_t *request, tb_numbers_t numbers) {
    for (size_t i = 0; i < numbers.count; i++)
        add_number(request, numbers.items[i]);
}

static void put_unknown_thoughts(const request_t *request, const tb_json_t *item) {
    const tb_provenance_t *provenance = request->transcript->provenance;
    const tb_thoughts_t thoughts = tb_thoughts_of(item);
    for (size_t i = 0; i < thoughts.count; i++) {
        const tb_str_t text = thoughts.items[i];
        if (!tb_provenance_has_thought(provenance, text) &&
            !(recall_answers(request) && tb_provenance_has_thought(provenance, text)))
            pass(request, (tb_entry_t){TB_ENTRY_THINKING, .text = text,
                                       .position = request->branch.messages.count + 1});
    }
    free(thoughts.items);
}

static bool is_given_reasoning(const request_t *request, const tb_json_t *item) {
    const tb_provenance_t *provenance = request->transcript->provenance;
    return item && request->protocol == TB_PROTOCOL_RESPONSES &&
           (tb_provenance_has_reasoning(provenance, item) ||
            (recall_answers(request) && tb_provenance_has_reasoning(provenance, item)));
}

/* An item with no message in it still reaches the model, so it is shown when it first occurs. */
static tb_numbers_t read_piece(const request_t *request, tb_str_t text) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *item = read_json(pool, text);
    tb_sent_messages_t sent = {0};
    tb_protocol_read_item(pool, request->protocol, item, &sent);
    if (sent.count > 0)
        put_unknown_thoughts(request, item);
    else if (!is_given_reasoning(request, item))
        pass(request, (tb_entry_t){TB_ENTRY_ITEM, .text = text});
    const tb_numbers_t numbers = number_messages(request, &sent);
    tb_pool_free(pool);
    return numbers;
}

/* NULL if the piece is lost, or is in the rest of the log. */
static const reading_t *reading_of(const request_t *request, uint64_t piece) {
    tb_transcript_t *transcript = request->transcript;
    size_t place;
    if (!tb_piece_table_place(transcript->table, piece, &place))
        return NULL;
    while (transcript->reading_count <= place) {
        transcript->readings = tb_grow(transcript->readings, transcript->reading_count,
                                       &transcript->reading_capacity, sizeof(reading_t));
        transcript->readings[transcript->reading_count++] = (reading_t){0};
    }
    reading_t *reading = &transcript->readings[place];
    if (!reading->is_read || reading->protocol != request->protocol)
        *reading = (reading_t){true, request->protocol,
                               read_piece(request, tb_piece_table_text(transcript->table, piece))};
    return reading;
}

/* A history that is no array, such as an embedding's input, is among `settings`. */
static void read_history(request_t *request, const tb_api_request_t *settings) {
    tb_turn_list_t list;
    if (!tb_piece_table_list(request->transcript->whole_table, request->branch.turn,
                             tb_history_list_of(settings->endpoint), &list)) {
        tb_sent_messages_t sent = {0};
        tb_api_request_messages(request->pool, settings, &sent);
        add_numbers(request, number_messages(request, &sent));
    }
    const tb_rest_of_log_t *rest = request->transcript->rest;
    size_t lost = 0;
    /* No request has more messages than values. */
    for (size_t i = 0;
         i < list.numbers.count && request->branch.messages.count <= TB_JSON_VALUES_MAX; i++) {
        const reading_t *reading = reading_of(request, list.numbers.items[i]);
        if (reading)
            add_numbers(request, reading->messages);
        else if (rest && rest->turn_of_piece(rest->context, list.numbers.items[i]) > 0)
            add_number(request, TB_UNREAD_MESSAGE(list.numbers.items[i]));
        else
            lost++;
    }
    if (lost > 0)
        pass(request,
             (tb_entry_t){TB_ENTRY_LOSS,
                          .text = tb_pool_printf(
                              request->pool, "the log has lost %zu of the %zu items of its history",
                              lost, list.numbers.count)});
    free(list.numbers.items);
}

/* ---- The system prompt and the tools ---- */

/* Passes the entry for one of them, unless it is as in the base. `of_base` is NULL if there is no
 * base. */
static void put_setting(const request_t *request, tb_entry_t entry, const tb_hash_t *hash,
                        const tb_hash_t *of_base) {
    const bool is_empty = entry.text.len == 0 && entry.count == 0;
    if (of_base ? strcmp(hash->hex, of_base->hex) == 0 : is_empty)
        return;
    shown_t *shown = tb_map_get(&request->transcript->shown, hash->hex);
    entry.other_turn = shown ? shown->turn : 0;
    pass(request, entry);
    if (shown || is_empty)
        return;
    shown = TB_NEW(request->transcript->pool, shown_t, 1);
    *shown = (shown_t){*hash, request->branch.turn};
    tb_map_add(&request->transcript->shown, shown);
}

static void put_system(request_t *request, const tb_api_request_t *settings) {
    const tb_str_t text = tb_api_request_system(request->pool, settings);
    tb_buf_t meaning = {0};
    tb_buf_puts(&meaning, "system");
    tb_buf_add(&meaning, text);
    request->branch.system = tb_sha256(tb_buf_str(&meaning));
    tb_buf_free(&meaning);
    put_setting(request, (tb_entry_t){TB_ENTRY_SYSTEM, .text = text}, &request->branch.system,
                request->base ? &request->base->system : NULL);
}

static void put_tools(request_t *request, const tb_api_request_t *settings) {
    size_t count;
    const tb_str_t *names = tb_api_request_tool_names(request->pool, settings, &count);
    tb_buf_t meaning = {0};
    for (size_t i = 0; i < count; i++)
        tb_meaning_add_exact(&meaning, names[i]);
    if (count > 0)
        tb_buf_add(&meaning, tb_json_get_span(settings->root, "tools"));
    request->branch.tools = tb_sha256(tb_buf_str(&meaning));
    tb_buf_free(&meaning);
    put_setting(request, (tb_entry_t){TB_ENTRY_TOOLS, .names = names, .count = count},
                &request->branch.tools, request->base ? &request->base->tools : NULL);
}

/* ---- A request's messages. Positions count from 0 here, and from 1 in entries. ---- */

/* NULL for one that is in the rest of the log. */
static const tb_sent_message_t *message_at(const request_t *request, size_t at) {
    return tb_branches_message(request->transcript->branches, request->branch.messages.items[at]);
}

static bool is_assistants(const tb_sent_message_t *sent) {
    return sent && sent->msg.role == TB_ASSISTANT;
}

static tb_origin_t find_origin(const request_t *request, const tb_message_t *const *messages,
                               size_t count) {
    return tb_provenance_find(request->transcript->provenance, request->protocol, messages, count,
                              request->base ? request->base->turn : 0);
}

/* `msg` is needed only if it is not a whole answer, which has been shown already. */
static void put_assistants(const request_t *request, tb_origin_t origin, const tb_message_t *msg) {
    if (origin.given == TB_GIVEN_NOT && request->transcript->lacks_answers)
        origin.given = TB_GIVEN_UNCHECKED;
    pass(request, (tb_entry_t){TB_ENTRY_MESSAGE, .origin = &origin,
                               .msg = origin.given == TB_GIVEN_WHOLE ? NULL : msg});
}

/* Shows assistant messages that follow each other. `follows_base` says that they come right after
 * the base's last message, where the base's own answer needs no mention. */
static void put_run(const request_t *request, size_t at, size_t count, bool follows_base) {
    const tb_message_t **messages = TB_NEW(request->pool, const tb_message_t *, count);
    for (size_t i = 0; i < count; i++)
        messages[i] = &message_at(request, at + i)->msg;
    tb_origin_t origin = find_origin(request, messages, count);
    if (origin.given == TB_GIVEN_NOT && recall_answers(request))
        origin = find_origin(request, messages, count);
    if (origin.given != TB_GIVEN_WHOLE) {
        for (size_t i = 0; i < count; i++)
            put_assistants(request, find_origin(request, &messages[i], 1), messages[i]);
    } else if (!follows_base || origin.turn != request->base->turn) {
        put_assistants(request, origin, NULL);
    }
}

/* Names the messages from `at` on that are in the rest of the log, and returns their number. */
static size_t put_unread(const request_t *request, size_t at, size_t end) {
    const tb_rest_of_log_t *rest = request->transcript->rest;
    size_t count = 1;
    while (at + count < end && !message_at(request, at + count))
        count++;
    const uint64_t last_piece = TB_UNREAD_PIECE(request->branch.messages.items[at + count - 1]);
    pass(request, (tb_entry_t){TB_ENTRY_KEPT, .count = count, .position = at + 1,
                               .other_turn = rest->turn_of_piece(rest->context, last_piece)});
    return count;
}

static void put_messages(const request_t *request, size_t at, size_t end, bool follows_base) {
    for (size_t count; at < end && request->reading->sink; at += count, follows_base = false) {
        const tb_sent_message_t *sent = message_at(request, at);
        count = 1;
        if (!sent) {
            count = put_unread(request, at, end);
        } else if (is_assistants(sent)) {
            while (at + count < end && is_assistants(message_at(request, at + count)))
                count++;
            put_run(request, at, count, follows_base);
        } else {
            pass(request,
                 (tb_entry_t){TB_ENTRY_MESSAGE, .msg = &sent->msg, .is_system = sent->is_system});
        }
    }
}

/* Shows what follows the shared start, but only names the runs that the base has too. */
static void put_departure(const request_t *request) {
    const tb_numbers_t base = request->base->messages;
    const tb_ranges_t ranges = tb_ranges_find(request->pool, request->branch.messages, base);
    size_t at = 0, shown = request->shared;
    bool follows_base = false;
    for (size_t i = 0; i < ranges.count; at += ranges.items[i++].count) {
        const tb_range_t *range = &ranges.items[i];
        if (at < shown || !range->is_copy || range->count < SHORTEST_NAMED_RUN)
            continue;
        put_messages(request, shown, at, follows_base);
        shown = at + range->count;
        follows_base = range->first + range->count == base.count;
        pass(request,
             (tb_entry_t){TB_ENTRY_KEPT, .count = range->count, .other_turn = request->base->turn,
                          .position = at + 1, .other_position = range->first + 1});
    }
    put_messages(request, shown, request->branch.messages.count, follows_base);
}

static bool continues_base(const request_t *request) {
    return request->base && request->shared == request->base->messages.count;
}

static bool has_unread_message(const request_t *request) {
    for (size_t i = 0; i < request->branch.messages.count; i++)
        if (!message_at(request, i))
            return true;
    return false;
}

/* Says nothing of a history that has only grown. */
static void put_relation(const request_t *request) {
    const size_t count = request->branch.messages.count;
    const bool has_more = request->shared < count;
    tb_entry_t entry = {TB_ENTRY_BRANCH, .other_turn = request->base ? request->base->turn : 0,
                        .position = request->shared + has_more};
    if (!request->base) {
        if (count == 0 || tb_branches_is_empty(request->transcript->branches) ||
            has_unread_message(request))
            return;
        entry.relation = TB_BRANCH_UNRELATED;
    } else if (continues_base(request)) {
        if (has_more)
            return;
        entry.relation = TB_BRANCH_REPEATS;
    } else {
        entry.relation = has_more ? TB_BRANCH_DEPARTS : TB_BRANCH_ENDS_EARLY;
    }
    pass(request, entry);
}

static tb_api_request_t read_settings(const request_t *request) {
    const tb_record_t *record = request->reading->record;
    tb_buf_t body = {0};
    tb_err_t err;
    if (!tb_request_rebuild_settings(request->transcript->whole_table, record, &body, &err))
        pass(request, (tb_entry_t){TB_ENTRY_LOSS, .text = tb_str(err.text)});
    const tb_str_t text = tb_pool_copy(request->pool, tb_buf_str(&body));
    tb_buf_free(&body);
    return (tb_api_request_t){record->relayed->endpoint, .root = read_json(request->pool, text)};
}

void tb_relayed_request_read(const tb_record_reading_t *reading) {
    tb_transcript_t *transcript = reading->transcript;
    const tb_record_t *record = reading->record;
    const tb_endpoint_info_t *endpoint = &tb_endpoints[record->relayed->endpoint];
    request_t *request = &(request_t){reading, transcript, reading->pool, endpoint->protocol,
                                      .branch.turn = record->turn};
    tb_provenance_begin_turn(transcript->provenance, record->turn, request->protocol);
    const tb_api_request_t settings = read_settings(request);
    read_history(request, &settings);
    const tb_numbers_t messages = request->branch.messages;
    const bool has_history = request->protocol != TB_PROTOCOL_EMBEDDINGS;
    if (has_history) {
        request->base = tb_branches_nearest(transcript->branches, messages, &request->shared);
        put_relation(request);
    }
    put_system(request, &settings);
    put_tools(request, &settings);
    const bool continues = continues_base(request);
    if (request->base && !continues)
        put_departure(request);
    else
        put_messages(request, request->shared, messages.count, continues);
    const tb_sent_message_t *last =
        messages.count > 0 ? message_at(request, messages.count - 1) : NULL;
    if (is_assistants(last))
        tb_provenance_add_prefill(transcript->provenance, record->turn, &last->msg);
    /* No model has seen a history that was only counted, so a later request still shows it. */
    if (has_history && !endpoint->counts_tokens && messages.count > 0)
        tb_branches_add(transcript->branches, request->branch, continues ? request->base : NULL);
    else
        free(messages.items);
}
