#include "job/translated_turn.h"

#include "conversation/estimate.h"
#include "job/relay_sender.h"
#include "protocol/answer.h"
#include "provider/completion.h"
#include "provider/hints.h"
#include "provider/relay_request.h"

#include <inttypes.h>

/* Each is one more call to the provider, which refuses it at no cost. */
#define RETRIES_MAX 4

/* The headers of the provider's response that mean the same in every protocol. */
enum { RETRY_AFTER };
static const char *const passed_headers[] = {[RETRY_AFTER] = "retry-after",
                                             "retry-after-ms",
                                             "x-should-retry",
                                             "request-id",
                                             "x-request-id"};

typedef struct {
    tb_relay_sender_t sender;
    tb_pool_t *pool;
    const tb_credential_t *credential;
    tb_refused_fields_t *refused;
    tb_endpoint_t endpoint;

    /* These two are NULL once the request will not be sent again. */
    tb_pool_t *assignment_pool, *request_pool;
    size_t body_size;
    tb_translated_request_t request;
    tb_buf_t changes; /* An open JSON array, without the notes of the present completion. */
    size_t retries;

    tb_completion_t *completion;
    tb_str_t headers[TB_COUNT(passed_headers)];
    tb_answer_writer_t *writer;
    tb_buf_t written;
    bool has_head, is_response_over;
    tb_event_t ending;
} translated_t;

static void release_request(translated_t *t) {
    tb_pool_free(t->assignment_pool);
    tb_pool_free(t->request_pool);
    t->assignment_pool = t->request_pool = NULL;
}

/* ---- The response for the agent ---- */

static void give_head(translated_t *t, int status, bool is_stream) {
    t->has_head = true;
    tb_relay_response_header(t->sender.response, TB_STR("content-type"),
                             tb_str(is_stream ? "text/event-stream" : "application/json"));
    for (size_t i = 0; i < TB_COUNT(passed_headers); i++)
        if (t->headers[i].len > 0)
            tb_relay_response_header(t->sender.response, tb_str(passed_headers[i]), t->headers[i]);
    tb_relay_response_head(t->sender.response, status);
}

static void give_written(translated_t *t, int status) {
    if (t->written.len == 0)
        return;
    if (!t->has_head)
        give_head(t, status, t->writer && tb_answer_writer_has_stream(t->writer));
    t->is_response_over = tb_relay_response_feed(t->sender.response, tb_buf_str(&t->written));
    tb_buf_consume(&t->written, t->written.len);
}

static void on_event(void *ctx, const tb_event_t *event) {
    const translated_t *t = ctx;
    tb_answer_writer_add(t->writer, event);
}

/* Sets the ending to what the log would have from a provider of the agent's protocol. `cause` is an
 * error that the controller is to tell the agent of, or NULL. */
static void close_response(translated_t *t, const tb_turn_error_t *cause) {
    release_request(t);
    tb_relay_response_end(t->sender.response, cause);
    t->ending = *tb_relay_response_ending(t->sender.response);
    t->ending.relay_end.is_translated = true;
    t->sender.ending = &t->ending;
}

/* The usage and the state that were read back from our own bytes are not the provider's. */
static void close_answer(translated_t *t, const tb_usage_t *usage, tb_str_t provider_state) {
    give_written(t, 200);
    close_response(t, NULL);
    if (t->ending.type == TB_EVENT_COMPLETE) {
        t->ending.answer.usage = *usage;
        t->ending.answer.msg.provider_state = provider_state;
    } else {
        t->ending.error.usage = *usage;
    }
}

static void end_with_answer(translated_t *t, const tb_answer_t *answer) {
    tb_answer_writer_finish(t->writer, answer);
    close_answer(t, &answer->usage, answer->msg.provider_state);
    if (t->ending.type == TB_EVENT_COMPLETE)
        t->ending.answer.reasoning = answer->reasoning;
}

/* For an own turn a refusal is an error. In these protocols it is an answer's stop reason. */
static bool is_refusal(const tb_turn_error_t *error) {
    return error->kind == TB_ERROR_INPUT && error->has_begun && !error->remedy;
}

static void end_with_refusal(translated_t *t, const tb_turn_error_t *error) {
    const tb_turn_error_t shown = tb_llm_turn_prepare_error(t->sender.turn, error);
    tb_answer_writer_refuse(t->writer, shown.message, &error->usage);
    close_answer(t, &error->usage, TB_STR(""));
    t->ending.relay_end.note = shown.message;
}

static void write_error(translated_t *t, const tb_turn_error_t *error) {
    const tb_turn_error_t shown = tb_llm_turn_prepare_error(t->sender.turn, error);
    /* Google states the wait in the body. */
    if (t->headers[RETRY_AFTER].len == 0 && shown.retry_after_ms > 0)
        t->headers[RETRY_AFTER] =
            tb_pool_printf(t->pool, "%" PRId64, (shown.retry_after_ms + TB_SECOND - 1) / TB_SECOND);
    give_written(t, tb_answer_writer_fail(t->writer, &shown));
}

/* The controller tells the agent of our own errors, and of a provider that cannot be reached. */
static void end_with_error(translated_t *t, const tb_turn_error_t *error, bool is_unanswered) {
    const bool is_written =
        error->origin == TB_FROM_PROVIDER && error->code >= 400 && !is_unanswered;
    if (is_written)
        write_error(t, error);
    close_response(t, is_written ? NULL : error);
    t->ending.type = TB_EVENT_ERROR;
    t->ending.error = *error;
    t->ending.error.remedy = 0;
}

static void end_completion(translated_t *t, bool is_unanswered) {
    const tb_event_t *ending = tb_completion_ending(t->completion);
    give_written(t, 200);
    if (t->is_response_over)
        close_response(t, NULL); /* It has passed one of our limits. */
    else if (ending->type == TB_EVENT_COMPLETE)
        end_with_answer(t, &ending->answer);
    else if (is_refusal(&ending->error))
        end_with_refusal(t, &ending->error);
    else
        end_with_error(t, &ending->error, is_unanswered);
    tb_relay_sender_flush(&t->sender);
}

/* ---- The request ---- */

static void send_changes(translated_t *t, const tb_notes_t *notes) {
    const size_t len = t->changes.len;
    for (size_t i = 0; notes && i < notes->count; i++)
        tb_json_add_string(&t->changes, NULL, notes->items[i]);
    tb_json_close_array(&t->changes);
    tb_llm_turn_send(t->sender.turn,
                     &(tb_event_t){TB_EVENT_RELAY_CHANGES, .text = tb_buf_str(&t->changes)});
    t->changes.len = len;
}

static void send_request(translated_t *t) {
    tb_completion_free(t->completion);
    t->completion = tb_completion_new(t->pool, &t->credential->target, on_event, t);
    tb_post_t post;
    const bool needs_provider = tb_completion_begin(t->completion, &t->request.assignment, &post);
    send_changes(t, tb_completion_notes(t->completion));
    if (needs_provider)
        tb_llm_turn_post(t->sender.turn, &post);
    else
        end_completion(t, false);
}

static bool send_again(translated_t *t) {
    const tb_event_t *ending = tb_completion_ending(t->completion);
    if (!t->request_pool || ending->type != TB_EVENT_ERROR || t->retries == RETRIES_MAX)
        return false;
    const char *note =
        tb_hints_drop(&t->request.assignment, &t->credential->target, &ending->error);
    if (!note)
        return false;
    t->retries++;
    tb_json_add_cstring(&t->changes, NULL, note);
    send_request(t);
    return true;
}

static void answer_with_count(translated_t *t) {
    tb_json_add_cstring(&t->changes, NULL, "the count is an estimate");
    send_changes(t, NULL);
    TB_JSON_DOCUMENT (&t->written)
        tb_json_add_uint(&t->written, "input_tokens",
                         tb_estimate_request_tokens(&t->request.assignment));
    give_written(t, 200);
    close_response(t, NULL);
    tb_relay_sender_flush(&t->sender);
}

/* ---- The provider's response ---- */

static bool on_head(void *ctx, int status, const tb_http_call_t *call) {
    translated_t *t = ctx;
    for (size_t i = 0; i < TB_COUNT(passed_headers); i++)
        t->headers[i] = tb_pool_copy(t->pool, tb_str(tb_http_header(call, passed_headers[i])));
    if (status < 400)
        release_request(t);
    return tb_completion_head(t->completion, status, tb_http_header(call, "content-type"));
}

static bool on_body(void *ctx, tb_str_t bytes) {
    translated_t *t = ctx;
    if (t->is_response_over)
        return true;
    tb_completion_feed(t->completion, bytes);
    if (!tb_completion_ending(t->completion))
        tb_llm_turn_report_usage(t->sender.turn, tb_completion_usage(t->completion));
    give_written(t, 200);
    tb_relay_sender_flush(&t->sender);
    return t->is_response_over || tb_completion_ending(t->completion);
}

static void on_ended(void *ctx, const tb_turn_error_t *cause) {
    translated_t *t = ctx;
    tb_completion_end(t->completion, cause);
    if (send_again(t))
        return;
    const tb_event_t *ending = tb_completion_ending(t->completion);
    if (ending->type == TB_EVENT_COMPLETE && t->retries == 1 &&
        (t->request.assignment.cutbacks & TB_NO_OPTIONAL_FIELDS))
        tb_refused_fields_add(t->refused, &t->credential->target, TB_ENDPOINT_CHAT);
    end_completion(t, cause && ending->type == TB_EVENT_ERROR &&
                          tb_str_eq(ending->error.message, cause->message));
}

/* ---- The turn's life ---- */

static void on_writable(void *ctx) {
    tb_relay_sender_flush(&((translated_t *)ctx)->sender);
}

static size_t measure(void *ctx) {
    const translated_t *t = ctx;
    return (t->request_pool ? t->body_size + tb_pool_size(t->request_pool) : 0) +
           (t->completion ? tb_completion_size(t->completion) : 0) +
           (t->writer ? tb_answer_writer_size(t->writer) : 0) + tb_pool_size(t->pool) +
           tb_relay_response_size(t->sender.response);
}

static void free_turn(void *ctx) {
    translated_t *t = ctx;
    release_request(t);
    tb_completion_free(t->completion);
    tb_answer_writer_free(t->writer);
    tb_relay_response_free(t->sender.response);
    tb_buf_free(&t->changes);
    tb_buf_free(&t->written);
}

bool tb_translated_turn_is_needed(const tb_target_t *target, tb_endpoint_t endpoint) {
    const tb_protocol_t protocol = tb_endpoints[endpoint].protocol;
    return !(target->protocols & 1U << protocol) && protocol != TB_PROTOCOL_EMBEDDINGS &&
           protocol != TB_PROTOCOL_GEMINI;
}

static bool read_request(translated_t *t, const tb_assignment_t *given, tb_api_error_t *error) {
    const tb_target_t *target = &t->credential->target;
    if (t->credential->is_model_passed &&
        !tb_relay_check_passed_model(target->model, &error->cause))
        return false;
    if (!tb_translate_request(t->request_pool, given->relay, &t->request, error))
        return false;
    t->request.assignment.extra = given->extra;
    if (tb_refused_fields_has(t->refused, target, TB_ENDPOINT_CHAT))
        t->request.assignment.cutbacks |= TB_NO_OPTIONAL_FIELDS;
    tb_json_open_array(&t->changes, NULL);
    tb_json_add_string(&t->changes, NULL,
                       tb_pool_printf(t->pool, "translated from the %s protocol",
                                      tb_protocol_names[tb_endpoints[t->endpoint].protocol]));
    const tb_json_t *notes = tb_json_read(t->request_pool, t->request.notes, &(tb_err_t){0});
    TB_JSON_EACH_ITEM (note, notes)
        tb_json_add_raw(&t->changes, NULL, note->span);
    return true;
}

void tb_translated_turn_start(tb_llm_turn_t *turn, tb_pool_t *pool,
                              const tb_credential_t *credential, tb_refused_fields_t *refused,
                              tb_pool_t *assignment_pool, const tb_assignment_t *assignment) {
    static const tb_llm_turn_handlers_t handlers = {.head = on_head,
                                                    .body = on_body,
                                                    .ended = on_ended,
                                                    .writable = on_writable,
                                                    .size = measure,
                                                    .free = free_turn,
                                                    .ack_wait = TB_RELAY_ACK_WAIT};
    const tb_endpoint_t endpoint = assignment->relay->endpoint;
    translated_t *t = TB_NEW(pool, translated_t, 1);
    *t = (translated_t){
        .sender = {turn, tb_relay_response_new(pool, &credential->target, credential->secrets,
                                               endpoint, false)},
        .pool = pool,
        .credential = credential,
        .refused = refused,
        .endpoint = endpoint,
        .assignment_pool = tb_pool_hold(assignment_pool),
        .request_pool = tb_pool_new(),
        .body_size = assignment->relay->body.len};
    tb_llm_turn_hand_over(turn, &handlers, t);
    tb_api_error_t error = {.status = 400};
    if (!read_request(t, assignment, &error)) {
        const tb_turn_error_t refusal =
            tb_own_error(error.status, TB_ERROR_OTHER, error.cause.text);
        close_response(t, &refusal);
        tb_relay_sender_flush(&t->sender);
    } else if (tb_endpoints[endpoint].counts_tokens) {
        answer_with_count(t);
    } else {
        t->writer = tb_answer_writer_new(pool, &t->request, &t->written);
        send_request(t);
    }
}
