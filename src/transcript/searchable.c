#include "transcript/searchable.h"

#include "history/rebuild.h"
#include "protocol/protocol.h"

typedef struct {
    tb_searchable_fn *take;
    void *context;
    bool is_request;
} taker_t;

static void pass_message(const taker_t *taker, const tb_sent_message_t *sent) {
    const tb_message_t *msg = &sent->msg;
    const bool is_sent_back = taker->is_request && msg->role == TB_ASSISTANT;
    tb_buf_t text = {0};
    for (size_t i = 0; i < msg->block_count; i++)
        if (msg->blocks[i].type == TB_TEXT && msg->blocks[i].data.len > 0) {
            tb_buf_puts(&text, text.len > 0 ? "\n" : "");
            tb_buf_add(&text, msg->blocks[i].data);
        }
    if (text.len > 0 || msg->role == TB_TOOL)
        taker->take(
            taker->context,
            &(tb_searchable_t){msg->role == TB_TOOL ? TB_SEARCHABLE_RESULT : TB_SEARCHABLE_MESSAGE,
                               msg->role, sent->is_system, is_sent_back, tb_buf_str(&text),
                               sent->tool, .call_id = msg->call_id, .is_error = msg->is_error});
    tb_buf_free(&text);
    for (size_t i = 0; i < msg->call_count; i++)
        taker->take(taker->context,
                    &(tb_searchable_t){TB_SEARCHABLE_CALL, msg->role, .is_sent_back = is_sent_back,
                                       .text = msg->calls[i].input, .tool = msg->calls[i].name,
                                       .call_id = msg->calls[i].id});
}

static void pass_piece(const taker_t *taker, tb_protocol_t protocol, tb_str_t piece,
                       bool is_history) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *json = tb_json_read(pool, piece, &(tb_err_t){0});
    tb_sent_messages_t sent = {0};
    if (is_history)
        tb_protocol_read_item(pool, protocol, json, &sent);
    else
        tb_api_request_messages(pool, &(tb_api_request_t){TB_ENDPOINT_EMBEDDINGS, .root = json},
                                &sent);
    for (size_t i = 0; i < sent.count; i++)
        pass_message(taker, &sent.items[i]);
    tb_pool_free(pool);
}

static void pass_request(const taker_t *taker, const tb_relayed_record_t *relayed) {
    const tb_protocol_t protocol = tb_endpoints[relayed->endpoint].protocol;
    const bool is_history = protocol != TB_PROTOCOL_EMBEDDINGS;
    const tb_ranges_t *ranges =
        relayed->lists[is_history ? tb_history_list_of(relayed->endpoint) : TB_PIECES_FIELDS];
    if (!ranges && protocol == TB_PROTOCOL_RESPONSES)
        ranges = relayed->lists[TB_PIECES_INPUT];
    /* New pieces are numbered in the order of their first use, and no copy has one. */
    uint64_t next = relayed->first_piece;
    for (size_t i = 0; ranges && i < ranges->count; i++) {
        const tb_range_t *range = &ranges->items[i];
        if (range->is_copy)
            continue;
        for (next = range->first > next ? range->first : next; next < range->first + range->count;
             next++)
            pass_piece(taker, protocol, relayed->pieces[next - relayed->first_piece], is_history);
    }
}

void tb_searchable_each(const tb_record_t *record, tb_searchable_fn *take, void *context) {
    const taker_t taker = {take, context, record->type == TB_RECORD_REQUEST};
    if (record->type == TB_RECORD_REQUEST) {
        pass_request(&taker, record->relayed);
    } else if (record->type == TB_RECORD_MESSAGE) {
        pass_message(&taker, &(tb_sent_message_t){.msg = record->message.msg});
    } else {
        const bool was_cut =
            record->type == TB_RECORD_FAILED || record->type == TB_RECORD_CANCELLED;
        tb_block_t text = {TB_TEXT, .data = was_cut ? record->ending.text : TB_STR("")};
        tb_message_t given = {TB_ASSISTANT, &text, .block_count = 1};
        if (record->relayed) {
            given.calls = record->relayed->calls;
            given.call_count = record->relayed->call_count;
        }
        pass_message(&taker, &(tb_sent_message_t){.msg = given});
    }
}
