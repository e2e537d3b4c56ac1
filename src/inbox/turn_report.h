/* How a turn has ended, in the message "end_turn" (transport.h). It has only what the inbox looks
 * at. */
#pragma once

#include "turn/turn.h"
#include "json/json.h"

/* Each adds members to the open object "report". */
void tb_turn_report_put_result(tb_buf_t *out, const tb_turn_result_t *result);
void tb_turn_report_put_refusal(tb_buf_t *out, const tb_turn_error_t *error);

typedef struct {
    bool was_refused; /* Then only `event.error` is set. */
    /* The turn failed because of its replica's state, which is not held against its task. */
    bool was_interrupted;
    bool agent_has_left, has_answer;
    tb_event_t event;
    tb_record_t answer;
    tb_block_t text;
} tb_turn_report_t;

/* `report` points into itself and into `message`. */
void tb_turn_report_get(const tb_json_t *message, tb_turn_report_t *report);
