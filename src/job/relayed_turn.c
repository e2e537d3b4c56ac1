#include "job/relayed_turn.h"

#include "job/base_url.h"
#include "job/relay_sender.h"
#include "job/translated_turn.h"
#include "provider/relay_request.h"

typedef struct {
    tb_relay_sender_t sender;
    tb_pool_t *pool;
    tb_refused_fields_t *refused;
    const tb_credential_t *credential;
    tb_pool_t *assignment_pool; /* NULL once the request will not be sent again. */
    tb_assignment_t assignment;
    tb_endpoint_t endpoint;
    const char *added_field; /* Of the request that is under way, if it can do without. */
    bool is_retry;
    int status; /* Of the response, or 0. */
} relayed_t;

/* ---- The request ---- */

static void release_assignment(relayed_t *relayed) {
    tb_pool_free(relayed->assignment_pool);
    relayed->assignment_pool = NULL;
}

static void end_turn(relayed_t *relayed, const tb_event_t *ending) {
    release_assignment(relayed);
    tb_relay_sender_end(&relayed->sender, ending);
}

static void send_request(relayed_t *relayed) {
    const tb_credential_t *credential = relayed->credential;
    const bool has_refused_before =
        tb_refused_fields_has(relayed->refused, &credential->target, relayed->endpoint);
    const tb_relay_options_t options = {.is_model_passed = credential->is_model_passed,
                                        .omits_added_field =
                                            relayed->is_retry || has_refused_before};
    tb_relay_post_t made;
    tb_event_t refusal = {.type = TB_EVENT_ERROR};
    if (!tb_relay_request_make(relayed->pool, &credential->target, &relayed->assignment, options,
                               &made, &refusal.error)) {
        end_turn(relayed, &refusal);
        return;
    }
    if (relayed->is_retry || !tb_str_is(made.changes, "[]"))
        tb_llm_turn_send(relayed->sender.turn,
                         &(tb_event_t){TB_EVENT_RELAY_CHANGES, .text = made.changes});
    relayed->added_field = made.added_field;
    if (!made.added_field)
        release_assignment(relayed);
    tb_relay_response_free(relayed->sender.response);
    relayed->sender.response =
        tb_relay_response_new(relayed->pool, &credential->target, credential->secrets,
                              relayed->endpoint, made.hides_usage);
    tb_llm_turn_post(relayed->sender.turn, &made.post);
}

/* ---- The response ---- */

static void pass_on(void *ctx) {
    tb_relay_sender_flush(&((relayed_t *)ctx)->sender);
}

static bool on_head(void *ctx, int status, const tb_http_call_t *call) {
    relayed_t *relayed = ctx;
    tb_str_t name, value;
    for (void *cursor = NULL; tb_http_next_header(call, &cursor, &name, &value);)
        tb_relay_response_header(relayed->sender.response, name, value);
    tb_relay_response_head(relayed->sender.response, status);
    relayed->status = status;
    if (status != 400 && status != 422)
        release_assignment(relayed);
    pass_on(relayed);
    return status < 300;
}

static bool on_body(void *ctx, tb_str_t bytes) {
    relayed_t *relayed = ctx;
    const bool is_over = tb_relay_response_feed(relayed->sender.response, bytes);
    if (!is_over)
        tb_llm_turn_report_usage(relayed->sender.turn,
                                 tb_relay_response_usage(relayed->sender.response));
    pass_on(relayed);
    return is_over;
}

/* A 404 that does not speak of the model is then about our base-url. The provider's own response
 * would not tell the agent so. */
static bool is_path_wrong(const relayed_t *relayed) {
    const tb_str_t body = tb_relay_response_error_body(relayed->sender.response);
    return relayed->status == 404 && tb_base_url_may_lack_version(&relayed->credential->target) &&
           !tb_str_has(body, "model") && !tb_str_has(body, "Model");
}

/* Anthropic asks for a header that only the operator can add. Our own error says where. */
static bool lacks_workspace(const relayed_t *relayed) {
    return relayed->status == 400 &&
           tb_str_has(tb_relay_response_error_body(relayed->sender.response),
                      "anthropic-workspace-id");
}

static void on_ended(void *ctx, const tb_turn_error_t *cause) {
    relayed_t *relayed = ctx;
    if (relayed->assignment_pool &&
        tb_relay_error_names(tb_relay_response_error_body(relayed->sender.response),
                             relayed->added_field)) {
        relayed->is_retry = true;
        send_request(relayed);
        return;
    }
    const bool is_response_withheld = is_path_wrong(relayed) || lacks_workspace(relayed);
    tb_relay_response_end(relayed->sender.response, cause);
    if (is_response_withheld) {
        tb_event_t ending = *tb_relay_response_ending(relayed->sender.response);
        ending.relay_end.was_reported = false;
        ending.error.kind = TB_ERROR_CONFIG;
        end_turn(relayed, &ending);
        return;
    }
    if (relayed->is_retry &&
        tb_relay_response_ending(relayed->sender.response)->type == TB_EVENT_COMPLETE)
        tb_refused_fields_add(relayed->refused, &relayed->credential->target, relayed->endpoint);
    release_assignment(relayed);
    relayed->sender.ending = tb_relay_response_ending(relayed->sender.response);
    pass_on(relayed);
}

/* ---- The turn's life ---- */

static size_t measure(void *ctx) {
    const relayed_t *relayed = ctx;
    return (relayed->assignment_pool ? relayed->assignment.relay->body.len : 0) +
           (relayed->sender.response ? tb_relay_response_size(relayed->sender.response) : 0);
}

static void free_turn(void *ctx) {
    relayed_t *relayed = ctx;
    release_assignment(relayed);
    tb_relay_response_free(relayed->sender.response);
}

void tb_relayed_turn_start(tb_llm_turns_t *turns, tb_refused_fields_t *refused,
                           tb_pool_t *assignment_pool, const tb_assignment_t *assignment) {
    static const tb_llm_turn_handlers_t handlers = {.head = on_head,
                                                    .body = on_body,
                                                    .ended = on_ended,
                                                    .writable = pass_on,
                                                    .size = measure,
                                                    .free = free_turn,
                                                    .ack_wait = TB_RELAY_ACK_WAIT};
    tb_pool_t *pool = tb_pool_new();
    relayed_t *relayed = TB_NEW(pool, relayed_t, 1);
    *relayed = (relayed_t){.pool = pool,
                           .refused = refused,
                           .assignment_pool = tb_pool_hold(assignment_pool),
                           .assignment = *assignment,
                           .endpoint = assignment->relay->endpoint};
    relayed->sender.turn = tb_llm_turn_claim(turns, pool, assignment->turn_id, &handlers, relayed);
    relayed->credential = tb_llm_turn_read_credential(relayed->sender.turn, assignment);
    if (!relayed->credential)
        relayed->sender.has_ended = true;
    else if (tb_translated_turn_is_needed(&relayed->credential->target, relayed->endpoint))
        tb_translated_turn_start(relayed->sender.turn, pool, relayed->credential, refused,
                                 assignment_pool, assignment);
    else
        send_request(relayed);
}
