#include "protocol/answer.h"

#include "core/clock.h"
#include "core/utf8.h"
#include "history/limits.h"
#include "protocol/answer_format.h"

#include <stdio.h>

/* Any more reasoning is not shown. Responses repeats a whole answer in one event. */
#define REASONING_MAX (TB_ANSWER_MAX / 4)
/* A shorter id of a call may be a serial number, and OpenAI's Chat takes no longer one. */
#define CALL_ID_MIN 16
#define CALL_ID_MAX 40

static const tb_answer_format_t *const formats[TB_PROTOCOLS] = {
    [TB_PROTOCOL_MESSAGES] = &tb_answer_format_messages,
    [TB_PROTOCOL_CHAT] = &tb_answer_format_chat,
    [TB_PROTOCOL_RESPONSES] = &tb_answer_format_responses,
};

void tb_answer_add_id(tb_buf_t *out, const char *key, const char *prefix, const tb_id_t *id) {
    char text[128];
    snprintf(text, sizeof text, "%s%s", prefix, id->hex);
    tb_json_add_cstring(out, key, text);
}

/* ---- Parts ---- */

static void begin_stream(tb_answer_writer_t *w) {
    if (w->has_stream || !w->wants_stream)
        return;
    w->has_stream = true;
    w->format->begin(w);
}

static void close_part(tb_answer_writer_t *w) {
    if (w->is_last_open && w->has_stream && w->format->close_part)
        w->format->close_part(w, w->last);
    w->is_last_open = false;
}

static void open_part(tb_answer_writer_t *w, const tb_answer_part_t *start) {
    begin_stream(w);
    close_part(w);
    tb_answer_part_t *part = TB_NEW(w->pool, tb_answer_part_t, 1);
    *part = *start;
    part->id = tb_random_id();
    part->index = w->last ? w->last->index + 1 : 0;
    *(w->last ? &w->last->next : &w->first) = part;
    w->last = part;
    w->is_last_open = true;
    if (w->has_stream && w->format->open_part)
        w->format->open_part(w, part);
}

static bool is_in(const tb_answer_writer_t *w, tb_part_type_t type) {
    return w->last && w->last->type == type;
}

static void write_delta(tb_answer_writer_t *w, tb_part_type_t type, tb_str_t delta) {
    if (delta.len == 0)
        return;
    if (!is_in(w, type))
        open_part(w, &(tb_answer_part_t){.type = type});
    tb_buf_add(&w->last->text, delta);
    if (w->has_stream)
        w->format->add_to_part(w, w->last, delta);
}

/* Anthropic refuses a block of white space, should the agent send the answer there later. */
static void add_text(tb_answer_writer_t *w, tb_str_t text) {
    w->size += text.len;
    if (is_in(w, TB_PART_TEXT)) {
        write_delta(w, TB_PART_TEXT, text);
        return;
    }
    tb_buf_add(&w->blank_text, text);
    if (tb_utf8_blank(text))
        return;
    write_delta(w, TB_PART_TEXT, tb_buf_str(&w->blank_text));
    tb_buf_free(&w->blank_text);
}

/* The text stays one part, so that it comes back from the agent as the model wrote it. */
static void add_reasoning(tb_answer_writer_t *w, tb_str_t text) {
    text = tb_utf8_cut(text, REASONING_MAX - w->reasoning_size);
    w->reasoning_size += text.len;
    w->size += text.len;
    if (is_in(w, TB_PART_TEXT))
        tb_buf_add(&w->late_reasoning, text);
    else
        write_delta(w, TB_PART_REASONING, text);
}

void tb_answer_writer_add(tb_answer_writer_t *w, const tb_event_t *event) {
    if (event->type == TB_EVENT_TEXT)
        add_text(w, event->text);
    else if (event->type == TB_EVENT_REASONING)
        add_reasoning(w, event->text);
}

/* ---- Calls ---- */

/* The provider's own id is kept where it can be, since its signed reasoning may depend on it. */
static tb_str_t choose_call_id(const tb_answer_writer_t *w, tb_str_t given) {
    bool is_usable =
        given.len >= CALL_ID_MIN && given.len <= CALL_ID_MAX && tb_str_is_word(given, "_-");
    for (size_t i = 0; is_usable && i < w->earlier_id_count; i++)
        is_usable = !tb_str_eq(w->earlier_ids[i], given);
    const char *prefix = w->protocol == TB_PROTOCOL_MESSAGES ? "toolu_" : "call_";
    return is_usable ? given : tb_pool_printf(w->pool, "%s%s", prefix, tb_random_id().hex);
}

static void write_calls(tb_answer_writer_t *w, const tb_message_t *msg) {
    for (size_t i = 0; i < msg->call_count; i++) {
        const tb_tool_call_t *given = &msg->calls[i];
        tb_agent_call_t call = {.tool = tb_translated_tool(&w->tools, given->name),
                                .id = choose_call_id(w, given->id)};
        call.input = tb_translated_input(w->pool, call.tool.kind, given->input);
        if (w->tools.has_legacy_functions)
            call.tool.kind = TB_CALL_LEGACY_FUNCTION;
        open_part(w, &(tb_answer_part_t){.type = TB_PART_CALL, .call = call, .call_index = i});
        if (w->has_stream)
            w->format->add_to_part(w, w->last, call.input);
        if (w->tools.has_legacy_functions)
            return; /* That form has room for one call. */
    }
}

static void keep_tools(tb_answer_writer_t *w, const tb_translated_request_t *request) {
    const size_t count = request->assignment.tool_count;
    w->tools = (tb_translated_request_t){
        .assignment = {.tools = TB_NEW(w->pool, tb_tool_t, count), .tool_count = count},
        .agent_tools = TB_NEW(w->pool, tb_agent_tool_t, count),
        .has_legacy_functions = request->has_legacy_functions};
    for (size_t i = 0; i < count; i++) {
        const tb_agent_tool_t *tool = &request->agent_tools[i];
        w->tools.assignment.tools[i].name =
            tb_pool_copy(w->pool, request->assignment.tools[i].name);
        w->tools.agent_tools[i] = (tb_agent_tool_t){tool->kind, tb_pool_copy(w->pool, tool->name),
                                                    tb_pool_copy(w->pool, tool->namespace_name)};
    }
}

static void keep_earlier_ids(tb_answer_writer_t *w, const tb_assignment_t *assignment) {
    size_t count = 0;
    for (size_t i = 0; i < assignment->message_count; i++)
        count += assignment->messages[i].call_count;
    w->earlier_ids = TB_NEW(w->pool, tb_str_t, count);
    for (size_t i = 0; i < assignment->message_count; i++) {
        const tb_message_t *msg = &assignment->messages[i];
        for (size_t j = 0; j < msg->call_count; j++)
            w->earlier_ids[w->earlier_id_count++] = tb_pool_copy(w->pool, msg->calls[j].id);
    }
}

/* ---- The end ---- */

static void end_answer(tb_answer_writer_t *w, tb_answer_end_t end, const tb_message_t *msg) {
    w->end = end;
    if (w->last)
        w->last->is_cut = (end == TB_ENDS_CUT || end == TB_ENDS_REFUSED) && msg->call_count == 0;
    write_delta(w, TB_PART_REASONING, tb_buf_str(&w->late_reasoning));
    write_calls(w, msg);
    begin_stream(w);
    close_part(w);
    if (w->has_stream)
        w->format->end(w);
    else
        w->format->write_whole(w);
}

void tb_answer_writer_finish(tb_answer_writer_t *w, const tb_answer_t *answer) {
    w->usage = answer->usage;
    w->stop_sequence = answer->stop_sequence;
    const tb_answer_end_t end = answer->msg.call_count > 0 ? TB_ENDS_WITH_CALLS : TB_ENDS_TURN;
    end_answer(w, answer->stop == TB_MAX_TOKENS ? TB_ENDS_CUT : end, &answer->msg);
}

void tb_answer_writer_refuse(tb_answer_writer_t *w, tb_str_t reason, const tb_usage_t *usage) {
    w->usage = *usage;
    w->refusal = reason;
    end_answer(w, TB_ENDS_REFUSED, &(tb_message_t){0});
}

static tb_api_error_t reword(tb_protocol_t protocol, const tb_turn_error_t *failure) {
    if (failure->kind == TB_ERROR_TOO_LONG)
        return tb_reply_too_long(protocol, failure->message);
    tb_api_error_t error = {.status = failure->code};
    tb_err_set(&error.cause, "%.*s",
               TB_FMT(tb_utf8_cut(failure->message, sizeof error.cause.text - 1)));
    return error;
}

int tb_answer_writer_fail(tb_answer_writer_t *w, const tb_turn_error_t *failure) {
    const tb_protocol_t protocol = w->protocol;
    const tb_api_error_t error = reword(protocol, failure);
    /* Codex looks for this error only inside a stream, which is where OpenAI puts it. */
    if (protocol == TB_PROTOCOL_RESPONSES && failure->kind == TB_ERROR_TOO_LONG)
        begin_stream(w);
    if (!w->has_stream)
        tb_reply_error(w->out, protocol, &error);
    else if (w->format->fail)
        w->format->fail(w, &error);
    else
        tb_reply_stream_error(w->out, protocol, &error);
    return w->has_stream ? 200 : tb_reply_status(protocol, &error);
}

/* ---- The writer's life ---- */

tb_answer_writer_t *tb_answer_writer_new(tb_pool_t *pool, const tb_translated_request_t *request,
                                         tb_buf_t *out) {
    const tb_protocol_t protocol = tb_endpoints[request->request.endpoint].protocol;
    tb_answer_writer_t *w = TB_NEW(pool, tb_answer_writer_t, 1);
    *w = (tb_answer_writer_t){.pool = pool,
                              .out = out,
                              .format = formats[protocol],
                              .protocol = protocol,
                              .model = tb_pool_copy(pool, request->request.model),
                              .wants_stream = request->request.wants_stream,
                              .wants_usage = request->wants_usage,
                              .id = tb_random_id(),
                              .created_at = tb_clock_utc() / TB_SECOND};
    keep_tools(w, request);
    keep_earlier_ids(w, &request->assignment);
    return w;
}

void tb_answer_writer_free(tb_answer_writer_t *w) {
    if (!w)
        return;
    for (tb_answer_part_t *part = w->first; part; part = part->next)
        tb_buf_free(&part->text);
    tb_buf_free(&w->blank_text);
    tb_buf_free(&w->late_reasoning);
}

size_t tb_answer_writer_size(const tb_answer_writer_t *w) {
    return w->size;
}

bool tb_answer_writer_has_stream(const tb_answer_writer_t *w) {
    return w->has_stream;
}
