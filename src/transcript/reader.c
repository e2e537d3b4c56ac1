#include "history/limits.h"
#include "protocol/protocol.h"
#include "protocol/thoughts.h"
#include "transcript/relayed.h"

#include <stdlib.h>

tb_transcript_t *tb_transcript_new(const tb_rest_of_log_t *rest) {
    tb_pool_t *pool = tb_pool_new();
    tb_transcript_t *transcript = TB_NEW(pool, tb_transcript_t, 1);
    tb_piece_table_t *table = tb_piece_table_new(true);
    *transcript = (tb_transcript_t){pool,
                                    rest,
                                    table,
                                    rest ? rest->table : table,
                                    tb_branches_new(),
                                    .provenance = tb_provenance_new()};
    return transcript;
}

void tb_transcript_free(tb_transcript_t *transcript) {
    if (!transcript)
        return;
    tb_piece_table_free(transcript->table);
    tb_branches_free(transcript->branches);
    tb_provenance_free(transcript->provenance);
    free(transcript->readings);
    tb_map_clear(&transcript->shown);
    tb_pool_free(transcript->pool);
}

static const tb_json_t *read_json(const tb_record_reading_t *reading, tb_str_t text) {
    return text.len > 0 ? tb_json_read(reading->pool, text, &(tb_err_t){0}) : NULL;
}

/* `output` is the other parts of a relayed answer, or NULL. */
static void pass_answer(const tb_record_reading_t *reading, const tb_json_t *output) {
    const tb_answer_t *answer = &reading->record->message;
    tb_str_t text = answer->reasoning;
    if (text.len == 0)
        text = tb_readable_reasoning(reading->pool, read_json(reading, answer->msg.provider_state),
                                     output);
    if (text.len > 0)
        tb_entry_pass(reading, (tb_entry_t){TB_ENTRY_REASONING, .text = text});
    tb_entry_pass(reading, (tb_entry_t){TB_ENTRY_ANSWER, .msg = &answer->msg});
}

/* ---- Own turns, and the original's ---- */

static void pass_tools(const tb_record_reading_t *reading) {
    const size_t count = reading->record->tools.count;
    tb_str_t *names = TB_NEW(reading->pool, tb_str_t, count);
    for (size_t i = 0; i < count; i++)
        names[i] = reading->record->tools.items[i].name;
    tb_entry_pass(reading, (tb_entry_t){TB_ENTRY_TOOLS, .names = names, .count = count});
}

static void read_own(const tb_record_reading_t *reading) {
    const tb_record_t *record = reading->record;
    if (record->type == TB_RECORD_TURN)
        tb_entry_pass(reading, (tb_entry_t){.type = TB_ENTRY_START});
    else if (record->type == TB_RECORD_SYSTEM)
        tb_entry_pass(reading, (tb_entry_t){TB_ENTRY_SYSTEM, .text = record->system});
    else if (record->type == TB_RECORD_TOOLS)
        pass_tools(reading);
    else if (record->type != TB_RECORD_MESSAGE)
        tb_entry_pass(reading, (tb_entry_t){.type = TB_ENTRY_EVENT});
    else if (tb_record_is_answer(record))
        pass_answer(reading, NULL);
    else
        tb_entry_pass(reading, (tb_entry_t){TB_ENTRY_MESSAGE, .msg = &record->message.msg});
}

/* ---- The calls and the ending of a relayed turn ---- */

static void pass_changes(const tb_record_reading_t *reading) {
    TB_JSON_EACH_ITEM (change, read_json(reading, reading->record->relayed->changes))
        tb_entry_pass(reading, (tb_entry_t){TB_ENTRY_CHANGE, .text = tb_json_string(change)});
}

/* The items of a Responses answer, or the other parts of any other, as an array. Or NULL. */
static const tb_json_t *read_output(const tb_record_reading_t *reading) {
    const tb_relayed_record_t *relayed = reading->record->relayed;
    if (!relayed->lists[TB_PIECES_OUTPUT])
        return read_json(reading, relayed->output);
    const tb_numbers_t numbers =
        tb_ranges_expand(relayed->lists[TB_PIECES_OUTPUT], (tb_numbers_t){0});
    tb_buf_t array = {0};
    TB_JSON_IN_ARRAY (&array, NULL)
        for (size_t i = 0; i < numbers.count && array.len <= TB_REQUEST_MAX; i++) {
            const tb_str_t text =
                tb_piece_table_text(reading->transcript->whole_table, numbers.items[i]);
            if (text.len > 0)
                tb_json_add_raw(&array, NULL, text);
        }
    const tb_json_t *items = read_json(reading, tb_pool_copy(reading->pool, tb_buf_str(&array)));
    tb_buf_free(&array);
    free(numbers.items);
    return items;
}

/* Passes what the output holds besides the answer's text and calls. */
static void pass_output(const tb_record_reading_t *reading, const tb_json_t *output) {
    tb_sent_messages_t sent = {0};
    TB_JSON_EACH_ITEM (item, output)
        if (reading->record->relayed->lists[TB_PIECES_OUTPUT])
            tb_protocol_read_item(reading->pool, TB_PROTOCOL_RESPONSES, item, &sent);
        else
            tb_entry_pass(reading, (tb_entry_t){TB_ENTRY_OUTPUT, .text = item->span});
    for (size_t i = 0; i < sent.count; i++) {
        const tb_message_t *msg = &sent.items[i].msg;
        for (size_t k = 0; k < msg->block_count; k++)
            if (msg->blocks[k].type != TB_TEXT)
                tb_entry_pass(reading, (tb_entry_t){TB_ENTRY_OUTPUT, .text = msg->blocks[k].data});
    }
}

static void remember_given(tb_provenance_t *provenance, const tb_record_t *record,
                           tb_message_t given, const tb_json_t *output) {
    if (output)
        tb_provenance_add_output(provenance, record->turn, output);
    const bool was_cut = record->type == TB_RECORD_FAILED || record->type == TB_RECORD_CANCELLED;
    tb_block_t cut_text = {TB_TEXT, .data = was_cut ? record->ending.text : TB_STR("")};
    given.blocks = &cut_text;
    given.block_count = 1;
    if (record->type == TB_RECORD_MESSAGE) {
        given = record->message.msg;
        tb_provenance_add_thought(provenance, record->turn, record->message.reasoning);
    }
    tb_provenance_add(provenance, record->turn, &given, was_cut);
}

static void read_given(const tb_record_reading_t *reading) {
    const tb_record_t *record = reading->record;
    const tb_relayed_record_t *relayed = record->relayed;
    const tb_json_t *output = read_output(reading);
    if (record->type == TB_RECORD_MESSAGE)
        pass_answer(reading, output);
    else
        tb_entry_pass(reading, (tb_entry_t){.type = TB_ENTRY_EVENT});
    if (record->type == TB_RECORD_FALLBACK)
        return;
    const tb_message_t calls = {TB_ASSISTANT, .calls = relayed->calls,
                                .call_count = relayed->call_count};
    if (calls.call_count > 0)
        tb_entry_pass(reading, (tb_entry_t){TB_ENTRY_CALLS, .msg = &calls});
    if (relayed->note.len > 0)
        tb_entry_pass(reading, (tb_entry_t){TB_ENTRY_NOTE, .text = relayed->note});
    pass_output(reading, output);
    pass_changes(reading);
    remember_given(reading->transcript->provenance, record, calls, output);
}

void tb_transcript_read(tb_transcript_t *transcript, const tb_record_t *record,
                        const tb_entry_sink_t *sink) {
    const tb_record_reading_t reading = {transcript, record, sink, tb_pool_new()};
    if (record->relayed)
        tb_piece_table_apply(transcript->table, record);
    if (!record->relayed) {
        read_own(&reading);
    } else if (record->type == TB_RECORD_REQUEST) {
        tb_entry_pass(&reading, (tb_entry_t){.type = TB_ENTRY_START});
        pass_changes(&reading);
        tb_relayed_request_read(&reading);
    } else {
        read_given(&reading);
    }
    tb_pool_free(reading.pool);
}

void tb_transcript_recall(tb_transcript_t *transcript, tb_protocol_t protocol,
                          const tb_record_t *record) {
    const tb_record_reading_t reading = {transcript, record, NULL, tb_pool_new()};
    tb_provenance_begin_turn(transcript->provenance, record->turn, protocol);
    read_given(&reading);
    tb_pool_free(reading.pool);
}
