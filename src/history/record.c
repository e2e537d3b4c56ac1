#include "history/record.h"

#include <stdlib.h>

tb_record_t *tb_record_new(tb_record_type_t type, uint64_t turn) {
    tb_pool_t *pool = tb_pool_new();
    tb_record_t *record = TB_NEW(pool, tb_record_t, 1);
    record->pool = pool;
    record->type = type;
    record->turn = turn;
    return record;
}

const tb_record_t *tb_record_hold(const tb_record_t *record) {
    if (record)
        tb_pool_hold(record->pool);
    return record;
}

void tb_record_free(const tb_record_t *record) {
    if (record)
        tb_pool_free(record->pool);
}

void tb_record_replace(const tb_record_t **place, const tb_record_t *record) {
    tb_record_hold(record);
    tb_record_free(*place);
    *place = record;
}

void tb_record_set_receipt(tb_record_t *record, const tb_receipt_t *receipt) {
    if (!receipt)
        return;
    tb_receipt_t *copy = TB_NEW(record->pool, tb_receipt_t, 1);
    *copy = *receipt;
    copy->provider = tb_pool_copy(record->pool, receipt->provider);
    copy->provider_model = tb_pool_copy(record->pool, receipt->provider_model);
    record->receipt = copy;
}

/* The original's lines have no turn number and no stop reason. */
bool tb_record_is_answer(const tb_record_t *record) {
    return record->message.stop != TB_STOP_NONE ||
           (record->turn == 0 && record->message.msg.role == TB_ASSISTANT);
}

bool tb_turn_routes(const tb_record_t *start) {
    return start && tb_str_is(start->start.agent, TB_ROUTER_AGENT);
}

const tb_record_t *tb_turn_on_fallback(const tb_record_t *start, const tb_record_t *fallback) {
    tb_record_t *copy = tb_record_new(TB_RECORD_TURN, fallback->turn);
    copy->origin = (tb_record_origin_t){start->origin.line, .fallback_line = fallback->origin.line};
    copy->start = start->start;
    copy->start.model = tb_pool_copy(copy->pool, fallback->ending.next_model);
    copy->start.client = tb_pool_copy(copy->pool, start->start.client);
    copy->start.request_id = tb_pool_copy(copy->pool, start->start.request_id);
    copy->start.reply_to = tb_pool_copy(copy->pool, start->start.reply_to);
    copy->start.agent = tb_pool_copy(copy->pool, start->start.agent);
    copy->start.options = tb_options_copy(copy->pool, start->start.options);
    return copy;
}

void tb_records_add(tb_records_t *records, const tb_record_t *record) {
    records->items =
        tb_grow(records->items, records->count, &records->capacity, sizeof(tb_record_t *));
    records->items[records->count++] = record;
}

void tb_records_free(tb_records_t *records) {
    for (size_t i = 0; i < records->count; i++)
        tb_record_free(records->items[i]);
    free(records->items);
    *records = (tb_records_t){0};
}
