/* What the disk has of relayed turns, and the checks on each line that reaches it. */
#include "history/relayed_record.h"
#include "relay.h"

#include <inttypes.h>
#include <stdlib.h>

typedef struct {
    uint64_t last_turn;
    tb_str_t *pieces; /* By number, from 1. */
    size_t piece_count, piece_capacity;
} log_t;

static log_t logs[SIM_RELAY_CONVERSATIONS];
static struct {
    relay_t **items;
    size_t count, capacity;
} relays;

relay_t *relay_new(const char *conversation) {
    relay_t *relay = TB_NEW(sim.pool, relay_t, 1);
    *relay = (relay_t){conversation, .name = SIM_TEXT("r%zu.", relays.count)};
    relays.items = tb_grow(relays.items, relays.count, &relays.capacity, sizeof(relay_t *));
    return relays.items[relays.count++] = relay;
}

relay_t *relay_named(tb_str_t name) {
    return relays.items[strtoul(tb_pool_copy(sim.pool, name).ptr + 1, NULL, 10)];
}

relay_t *relay_find(const char *conversation, uint64_t turn) {
    for (size_t i = relays.count; i-- > 0;)
        if (relays.items[i]->turn == turn && !strcmp(relays.items[i]->conversation, conversation))
            return relays.items[i];
    sim_fail("a line of turn %" PRIu64 " is logged without its request", turn);
}

static void store_pieces(log_t *log, const tb_relayed_record_t *line) {
    SIM_CHECK(line->piece_count == 0 || line->first_piece == log->piece_count + 1,
              "a line is logged after a lost one, or takes the numbers of its pieces");
    for (size_t i = 0; i < line->piece_count; i++) {
        log->pieces =
            tb_grow(log->pieces, log->piece_count, &log->piece_capacity, sizeof(tb_str_t));
        log->pieces[log->piece_count++] = line->pieces[i];
    }
}

static void store_request(log_t *log, const tb_record_t *record) {
    relay_t *relay = relay_named(record->relayed->asked_model);
    SIM_CHECK(relay->turn == 0, "a request is logged twice");
    SIM_CHECK(record->turn == log->last_turn + 1, "a request is logged after a lost one");
    relay->turn = log->last_turn = record->turn;
    const tb_ranges_t *messages = record->relayed->lists[TB_PIECES_MESSAGES];
    size_t number = 0;
    for (size_t i = 0; i < messages->count; i++) {
        number = messages->items[i].first + messages->items[i].count - 1;
        SIM_CHECK(number <= log->piece_count, "a request names a piece that the log lacks");
    }
    const tb_str_t last = log->pieces[number - 1];
    SIM_CHECK(tb_str_has(last, relay->name.ptr), "a request is logged with another's message");
}

static void store_calls(relay_t *relay, const tb_tool_call_t *calls, size_t count) {
    for (size_t i = 0; i < count; i++) {
        const unsigned bit = 1U << (calls[i].id.ptr[0] - '0');
        SIM_CHECK(!(relay->logged_calls & bit), "a call is logged twice");
        relay->logged_calls |= bit;
    }
}

static void store_ending(relay_t *relay, const tb_record_t *ending) {
    const tb_message_t *answer = ending->type == TB_RECORD_MESSAGE ? &ending->message.msg : NULL;
    relay->ending = ending;
    if (answer)
        store_calls(relay, answer->calls, answer->call_count);
    SIM_CHECK(relay->logged_calls == (1U << relay->calls) - 1,
              "a call that streamed is not logged");
    SIM_CHECK(answer || ending->ending.text.len == relay->texts,
              "text that streamed is not logged");
    SIM_CHECK(answer || !ending->ending.is_unsent || !relay->was_called,
              "a request that the provider had is logged as unsent");
}

static log_t *log_of(const char *conversation) {
    return &logs[conversation[strlen(conversation) - 1] - '0'];
}

uint64_t relay_last_turn(const char *conversation) {
    return log_of(conversation)->last_turn;
}

void relay_erase(const char *conversation) {
    log_of(conversation)->last_turn = log_of(conversation)->piece_count = 0;
    for (size_t i = 0; i < relays.count; i++)
        if (relays.items[i]->turn > 0 && strcmp(relays.items[i]->conversation, conversation) == 0)
            relays.items[i]->conversation = "an erased conversation";
}

void relay_store(const char *conversation, const tb_record_t *record) {
    log_t *log = log_of(conversation);
    store_pieces(log, record->relayed);
    if (record->type == TB_RECORD_REQUEST) {
        store_request(log, record);
        return;
    }
    relay_t *relay = relay_find(conversation, record->turn);
    SIM_CHECK(!relay->ending, "a relayed turn goes on after its ending");
    if (record->type == TB_RECORD_FALLBACK) {
        SIM_CHECK(relay->texts + relay->calls == 0, "a relayed turn falls back after content");
        relay->was_called = relay->has_head = false;
        relay->sent_len = 0;
        sim.tallies[SIM_FALLBACKS]++;
        return;
    }
    store_calls(relay, record->relayed->calls, record->relayed->call_count);
    if (record->type != TB_RECORD_CALLS)
        store_ending(relay, record);
}
