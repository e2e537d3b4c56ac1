#include "inbox/turn_report.h"

static void put_error(tb_buf_t *out, const tb_turn_error_t *error) {
    TB_JSON_IN_OBJECT (out, "error") {
        tb_json_add_int(out, "code", error->code);
        tb_json_add_cstring(out, "kind", tb_error_kind_names[error->kind]);
        tb_json_add_cstring(out, "origin", tb_error_origin_names[error->origin]);
        tb_json_add_uint(out, "retry_after_ms", error->retry_after_ms);
        tb_json_add_string(out, "message", error->message);
        tb_json_add_flag(out, "worth_retrying", error->is_worth_retrying);
        tb_json_add_flag(out, "database_outage", error->is_database_outage);
    }
}

static void put_answer(tb_buf_t *out, const tb_record_t *answer) {
    const tb_message_t *msg = &answer->message.msg;
    tb_buf_t text = {0};
    for (size_t i = 0; i < msg->block_count; i++)
        if (msg->blocks[i].type == TB_TEXT)
            tb_buf_add(&text, msg->blocks[i].data);
    TB_JSON_IN_OBJECT (out, "answer") {
        tb_json_add_uint(out, "turn", answer->turn);
        tb_json_add_string(out, "text", tb_buf_str(&text));
    }
    tb_buf_free(&text);
}

void tb_turn_report_put_result(tb_buf_t *out, const tb_turn_result_t *result) {
    const tb_event_t *event = result->event;
    tb_json_add_flag(out, "agent_has_left", result->agent_has_left);
    if (event->type == TB_EVENT_ERROR) {
        put_error(out, &event->error);
        return;
    }
    tb_json_add_cstring(out, "stop", tb_stop_names[event->answer.stop]);
    tb_json_add_flag(out, "replay", event->answer.is_replay);
    if (result->answer)
        put_answer(out, result->answer);
}

void tb_turn_report_put_refusal(tb_buf_t *out, const tb_turn_error_t *error) {
    tb_json_add_flag(out, "refused", true);
    put_error(out, error);
}

static tb_turn_error_t get_error(const tb_json_t *json) {
    return (tb_turn_error_t){.code = tb_json_get_int32(json, "code"),
                             .kind = tb_error_kind_parse(tb_json_get_string(json, "kind")),
                             .origin = tb_error_origin_parse(tb_json_get_string(json, "origin")),
                             .retry_after_ms = (uint32_t)tb_json_get_count(json, "retry_after_ms"),
                             .message = tb_json_get_string(json, "message"),
                             .is_database_outage = tb_json_get_bool(json, "database_outage"),
                             .is_worth_retrying = tb_json_get_bool(json, "worth_retrying")};
}

/* An earlier leader may have stored an answer that is sent again, so that counts as a replay. */
void tb_turn_report_get(const tb_json_t *message, tb_turn_report_t *report) {
    const tb_json_t *json = tb_json_get(message, "report");
    const tb_json_t *error = tb_json_get(json, "error"), *answer = tb_json_get(json, "answer");
    *report = (tb_turn_report_t){.was_refused = tb_json_get_bool(json, "refused"),
                                 .was_interrupted = tb_json_get_bool(json, "interrupted"),
                                 .agent_has_left = tb_json_get_bool(json, "agent_has_left"),
                                 .has_answer = answer && !error,
                                 .text = {TB_TEXT, .data = tb_json_get_string(answer, "text")}};
    if (error) {
        report->event = (tb_event_t){TB_EVENT_ERROR, .error = get_error(error)};
        return;
    }
    report->answer.type = TB_RECORD_MESSAGE;
    report->answer.turn = tb_json_get_count(answer, "turn");
    report->answer.message = (tb_answer_t){
        .msg = {TB_ASSISTANT, .blocks = &report->text, .block_count = 1},
        .stop = tb_stop_parse(tb_json_get_string(json, "stop")),
        .is_replay = tb_json_get_bool(json, "replay") || tb_json_get_bool(message, "sent_again")};
    report->event = (tb_event_t){TB_EVENT_COMPLETE, .answer = report->answer.message};
}
