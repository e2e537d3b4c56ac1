/* Our own kind of turn, from gRPC or the socket. The agent sends only its new messages, and the
 * conversation supplies the history. */
#include "history/erasure.h"
#include "history/notice.h"
#include "history/pdf.h"
#include "turn/ending.h"
#include "turn/failure_log.h"
#include "turn/kind.h"
#include "turn/opening.h"
#include "turn/tools.h"

#include <stdlib.h>

typedef struct {
    tb_turn_t *turn;
    tb_valid_request_t request;
    const tb_turn_observer_t *observer;
    void *observer_tag;     /* The observer's context, until the turn is admitted. */
    tb_records_t omissions; /* The records by which this turn leaves something out. */
    bool has_waited;        /* See tb_turn_error_t. */
    bool was_running;       /* See tb_turn_open_cancel. */
    bool has_sent_delta;
    bool has_left_out_pdfs; /* The Job is too old for those of earlier turns. */
    bool is_too_long;       /* As the Job said, whatever kind the error has been given since. */
} own_turn_t;

static const tb_history_t *history_of(const own_turn_t *own) {
    return tb_conversation_history(tb_turn_conversation(own->turn));
}

/* ---- Telling the agent ---- */

static void send_began(const own_turn_t *own, bool is_replay) {
    tb_agent_t *agent = tb_turn_agent(own->turn);
    if (agent && agent->began)
        agent->began(agent, tb_history_agents_prompt(history_of(own)).tools, is_replay);
}

/* Logs the notice too. The caller frees it. */
static tb_buf_t make_notice(const own_turn_t *own, const tb_record_t *ending) {
    const bool is_answered = ending && ending->type == TB_RECORD_MESSAGE;
    tb_buf_t notice = {0};
    if (is_answered)
        tb_buf_add(&notice, ending->message.notice); /* The Job's, about the options. */
    for (size_t i = 0; i < own->omissions.count; i++)
        tb_notice_add(&notice, own->omissions.items[i], is_answered);
    if (own->has_left_out_pdfs)
        tb_buf_printf(&notice, "%sleft out, because the model's Job is too old: earlier PDFs",
                      notice.len > 0 ? "; " : "");
    if (notice.len > 0)
        tb_host_warn(tb_turn_host(own->turn), "requests that left something out",
                     "conversation \"%s\", model \"%s\": %.*s", own->request.conversation,
                     tb_turn_model(own->turn), TB_FMT(tb_buf_str(&notice)));
    return notice;
}

/* `ending` is in the log, or is NULL for a turn that called no model. */
static void send_ending(const own_turn_t *own, const tb_record_t *ending, bool is_replay) {
    /* The event borrows from the notice and the ending, and outlives the turn. */
    tb_buf_t notice = make_notice(own, ending);
    if (ending && ending->receipt && ending->receipt->lowered_limit > 0 && !is_replay)
        tb_buf_printf(&notice,
                      "%sthe token limit was lowered to %u, which the client's budget covers",
                      notice.len > 0 ? "; " : "", ending->receipt->lowered_limit);
    tb_record_hold(ending);
    tb_event_t event = {TB_EVENT_COMPLETE,
                        .answer = {.msg.role = TB_ASSISTANT, .stop = TB_END_TURN}};
    if (tb_turn_is_cancelled(own->turn) || (ending && ending->type == TB_RECORD_CANCELLED)) {
        event =
            (tb_event_t){TB_EVENT_ERROR, .error = tb_own_error(TB_CANCELLED_CODE, TB_ERROR_OTHER,
                                                               TB_CANCELLED_TEXT)};
    } else if (ending && ending->type == TB_RECORD_MESSAGE) {
        event.answer = ending->message;
        event.answer.is_replay = is_replay;
        event.answer.msg.provider_state = event.answer.reasoning = TB_STR("");
        event.answer.notice = tb_buf_str(&notice);
    } else if (ending) {
        event = (tb_event_t){TB_EVENT_ERROR, .error = ending->ending.error};
        event.error.remedy = 0;
        event.error.is_unbilled = false;
        event.error.notice = tb_buf_str(&notice);
        event.error.is_worth_retrying = tb_history_is_worth_retrying(history_of(own));
    }
    tb_turn_send_last(own->turn, &event, event.type == TB_EVENT_COMPLETE ? ending : NULL);
    tb_record_free(ending);
    tb_buf_free(&notice);
}

/* Streams a logged answer as if it were new, because some agents read only the deltas. */
static void replay(const own_turn_t *own, const tb_record_t *answer) {
    tb_agent_t *agent = tb_turn_agent(own->turn);
    const tb_message_t *msg = answer ? &answer->message.msg : &(tb_message_t){0};
    send_began(own, true);
    for (size_t i = 0; i < msg->block_count; i++)
        if (msg->blocks[i].type == TB_TEXT)
            agent->event(agent, &(tb_event_t){TB_EVENT_TEXT, .text = msg->blocks[i].data});
    for (size_t i = 0; i < msg->call_count; i++) {
        agent->event(agent, &(tb_event_t){TB_EVENT_CALL_START, .call = msg->calls[i]});
        agent->event(agent, &(tb_event_t){TB_EVENT_CALL_INPUT, .text = msg->calls[i].input});
    }
    send_ending(own, answer, true);
}

/* ---- The steps of the turn ---- */

static bool brings_results_of_erased_calls(const own_turn_t *own) {
    const tb_records_t *messages = &own->request.messages;
    return messages->count > 0 && messages->items[0]->message.msg.role == TB_TOOL &&
           tb_history_last_turn(history_of(own)) == 0 && tb_history_is_empty(history_of(own)) &&
           tb_turn_follows_erasure(own->turn);
}

static void begin(void *content) {
    own_turn_t *own = content;
    if (brings_results_of_erased_calls(own)) {
        tb_turn_refuse(own->turn, TB_STATUS_UNKNOWN, TB_ERASED_TEXT);
        return;
    }
    const tb_outcome_t *outcome = tb_opening_find_replay(history_of(own), &own->request);
    if (outcome) {
        replay(own, outcome->answer);
        return;
    }
    if (own->request.purpose == TB_FOR_CANCEL) {
        tb_records_free(&own->request.messages);
        tb_history_plan_cancel(history_of(own), &own->request.messages);
        if (own->request.messages.count == 0 && !own->was_running) {
            send_ending(own, NULL, false);
            return;
        }
    }
    own->has_waited = tb_conversation_has_waited(tb_turn_conversation(own->turn),
                                                 tb_host_now(tb_turn_host(own->turn)));
    tb_records_t records = {0};
    tb_err_t err;
    const tb_status_t status =
        tb_opening_plan(tb_turn_conf(own->turn), history_of(own), &own->request, &records, &err);
    if (status == TB_STATUS_ACCEPTED)
        tb_turn_log_opening(own->turn, own->request.start, &records);
    else
        tb_turn_refuse(own->turn, status, err.text);
}

static const tb_record_t *plan_request(const own_turn_t *own) {
    const tb_model_t *model =
        tb_conf_model(tb_turn_conf(own->turn), tb_str(tb_turn_model(own->turn)));
    return model && !tb_turn_has_ending(own->turn) ? tb_history_plan_request(history_of(own), model)
                                                   : NULL;
}

/* Each change to the request is logged first, and this function is then called again. */
static void on_opened(void *content) {
    own_turn_t *own = content;
    send_began(own, false);
    if (own->request.purpose == TB_FOR_CANCEL) {
        tb_record_t *ending = tb_ending_cancelled(own->request.start->turn);
        ending->ending.ends_task = true;
        tb_turn_end_with(own->turn, ending);
        return;
    }
    if (own->request.start->start.finish) {
        send_ending(own, NULL, false);
        return;
    }
    const tb_record_t *change = plan_request(own);
    if (!change) {
        tb_turn_run(own->turn);
        return;
    }
    tb_records_t records = {0};
    tb_records_add(&records, change);
    tb_records_add(&own->omissions, tb_record_hold(change));
    tb_turn_log_opening(own->turn, own->request.start, &records);
}

/* A PDF of an earlier turn is not among them, or it would stop every turn from then on. */
static uint32_t needed_abilities(const void *content) {
    const own_turn_t *own = content;
    return (own->request.start->start.options ? TB_ABILITY_OPTIONS : 0) |
           (tb_history_sends_new_pdfs(history_of(own)) ? TB_ABILITY_PDFS : 0);
}

static void render(void *content, tb_pool_t *pool, tb_assignment_t *assignment) {
    static const char note[] = "[A PDF was left out, because it cannot be sent to this model.]";
    own_turn_t *own = content;
    tb_history_render(history_of(own), pool, assignment);
    own->has_left_out_pdfs = false;
    if (assignment->assumed->abilities & TB_ABILITY_PDFS)
        return;
    for (size_t i = 0; i < assignment->message_count; i++)
        own->has_left_out_pdfs |= tb_pdf_leave_out(pool, &assignment->messages[i], note);
}

static tb_traffic_t measure(const void *own) {
    return (tb_traffic_t){.request_size = tb_history_request_size(history_of(own)),
                          .ratio = tb_history_token_ratio(history_of(own))};
}

/* The assignment on its way, and then the provider's request. */
static size_t bytes_in_job(const void *own) {
    return 2 * tb_history_bytes(history_of(own));
}

static void review(void *content, tb_event_t *last) {
    own_turn_t *own = content;
    const tb_ms_t wait = last->type == TB_EVENT_ERROR ? last->error.retry_after_ms : 0;
    tb_conversation_set_wait_end(tb_turn_conversation(own->turn),
                                 wait > 0 ? tb_host_now(tb_turn_host(own->turn)) + wait : 0);
    if (last->type != TB_EVENT_ERROR)
        return;
    last->error.has_waited = own->has_waited;
    own->is_too_long = last->error.kind == TB_ERROR_TOO_LONG;
    last->error.kind = tb_history_judge_refusal(history_of(own), &last->error);
    /* The cause goes with the new messages, so nothing else need change. */
    if (last->error.kind == TB_ERROR_INPUT)
        last->error.remedy = 0;
}

static void complete_answer(const void *own, tb_record_t *answer) {
    tb_tools_name_servers(tb_history_agents_prompt(history_of(own)).tools, answer);
}

static void on_delta(void *content, const tb_event_t *event) {
    own_turn_t *own = content;
    tb_agent_t *agent = tb_turn_agent(own->turn);
    const tb_options_t *options = own->request.start->start.options;
    if (event->type == TB_EVENT_REASONING && !(options && options->shows_reasoning))
        return;
    own->has_sent_delta = true;
    if (event->type == TB_EVENT_TEXT)
        own->observer->text(own->observer_tag, event->text);
    agent->event(agent, event);
}

static bool may_fall_back(const void *own) {
    return !((const own_turn_t *)own)->has_sent_delta;
}

/* A cutback holds for one model, but the other omissions hold for all. */
static void forget_attempt(void *content) {
    tb_records_t *omissions = &((own_turn_t *)content)->omissions;
    size_t kept = 0;
    for (size_t i = 0; i < omissions->count; i++) {
        if (omissions->items[i]->type == TB_RECORD_CUTBACK)
            tb_record_free(omissions->items[i]);
        else
            omissions->items[kept++] = omissions->items[i];
    }
    omissions->count = kept;
}

static tb_log_kind_t plan_ending(void *content, const tb_record_t *ending, tb_records_t *records) {
    own_turn_t *own = content;
    tb_records_add(records, tb_record_hold(ending));
    if (ending->type == TB_RECORD_FAILED && ending->ending.error.kind == TB_ERROR_INPUT) {
        const tb_record_t *dropped = tb_history_plan_drop(
            history_of(own), own->is_too_long ? TB_DROPPED_TOO_LONG : TB_DROPPED_REFUSED);
        tb_records_add(records, dropped);
        tb_records_add(&own->omissions, tb_record_hold(dropped));
    }
    const bool is_routers_answer =
        ending->type == TB_RECORD_MESSAGE && tb_turn_routes(own->request.start);
    return is_routers_answer ? TB_ROUTER_LOG : TB_MAIN_LOG;
}

static void on_ending_logged(void *own, const tb_record_t *ending) {
    send_ending(own, ending, false);
}

static void on_refused(void *content, tb_status_t status, const char *cause) {
    const own_turn_t *own = content;
    own->observer->refused(own->observer_tag, status, cause);
}

static void on_ended(void *content, const tb_turn_result_t *result) {
    const own_turn_t *own = content;
    own->observer->ended(own->observer_tag, result);
}

static void free_content(void *content) {
    own_turn_t *own = content;
    tb_valid_request_free(&own->request);
    tb_records_free(&own->omissions);
    free(own);
}

static const tb_turn_kind_t kind = {
    .api = TB_API_OWN,
    .source = {.render = render,
               .measure = measure,
               .bytes_in_job = bytes_in_job,
               .review = review,
               .complete_answer = complete_answer,
               .needs = needed_abilities},
    .begin = begin,
    .opened = on_opened,
    .delta = on_delta,
    .may_fall_back = may_fall_back,
    .forget_attempt = forget_attempt,
    .plan_ending = plan_ending,
    .ending_logged = on_ending_logged,
    .refused = on_refused,
    .ended = on_ended,
    .free = free_content,
};

/* ---- Opening ---- */

static tb_status_t admit(tb_turns_t *turns, own_turn_t *own, tb_agent_t *agent, tb_err_t *err) {
    tb_valid_request_t *request = &own->request;
    const tb_applicant_t applicant = {
        .conversation_name = request->conversation,
        .turns_ahead = tb_turns_in_conversation(turns, request->conversation),
        .model = request->start->start.model,
        .bytes = request->size,
        .json_size = request->size,
        .is_from_operator = request->purpose == TB_FOR_RESET,
        .completes_earlier_work =
            request->purpose == TB_FOR_CANCEL || request->purpose == TB_FOR_RESULTS,
    };
    const tb_status_t status = tb_turns_admit(turns, &applicant, &agent->retry_after, err);
    if (status != TB_STATUS_ACCEPTED)
        return status;
    return own->observer->opening(own->observer_tag, request, &own->turn, &own->observer_tag, err);
}

/* Takes over `own`, in which only the observer, the purpose and what goes with it are set. */
static tb_status_t try_open(tb_turns_t *turns, own_turn_t *own, const tb_request_t *request,
                            tb_agent_t *agent, tb_err_t *err) {
    const tb_turn_purpose_t purpose = own->request.purpose;
    agent->retry_after = 0;
    tb_status_t status = tb_validate_request(request, &own->request, err);
    own->request.purpose = purpose;
    if (status == TB_STATUS_ACCEPTED)
        status = admit(turns, own, agent, err);
    if (status != TB_STATUS_ACCEPTED) {
        tb_turns_report_refusal(turns, &(tb_refusal_t){tb_str(own->request.conversation),
                                                       request->model, status, err->text,
                                                       tb_client_or_default(request->client)});
        free_content(own);
        return status;
    }
    tb_turns_add(turns, &(tb_turn_spec_t){.kind = &kind,
                                          .content = own,
                                          .turn = &own->turn,
                                          .conversation_name = own->request.conversation,
                                          .own_request = &own->request,
                                          .bytes = own->request.size,
                                          .agent = agent});
    return status;
}

static own_turn_t *new_content(tb_turn_purpose_t purpose) {
    own_turn_t *own = tb_alloc(sizeof *own);
    own->request.purpose = purpose;
    return own;
}

void tb_turn_open_observed(tb_turns_t *turns, const tb_request_t *request, tb_agent_t *agent,
                           const tb_turn_observer_t *observer, void *ctx) {
    tb_request_t completed = *request;
    if (observer->arriving)
        observer->arriving(ctx, &completed);
    own_turn_t *own = new_content(TB_FOR_AGENT);
    own->observer = observer;
    own->observer_tag = ctx;
    tb_err_t err;
    const tb_status_t status = try_open(turns, own, &completed, agent, &err);
    if (status == TB_STATUS_ACCEPTED)
        return;
    observer->rejected(ctx, request, status, err.text);
    agent->refuse(agent, status, err.text);
}

void tb_turn_open(tb_turns_t *turns, const tb_request_t *request, tb_agent_t *agent) {
    void *ctx;
    const tb_turn_observer_t *observer = tb_turns_observer(turns, &ctx);
    tb_turn_open_observed(turns, request, agent, observer, ctx);
}

static void open_without_model(tb_turns_t *turns, own_turn_t *own, tb_request_t request,
                               tb_agent_t *agent) {
    request.finish = true;
    own->observer = tb_turns_observer(turns, &own->observer_tag);
    tb_err_t err;
    const tb_status_t status = try_open(turns, own, &request, agent, &err);
    if (status != TB_STATUS_ACCEPTED)
        agent->refuse(agent, status, err.text);
}

static tb_request_t empty_request(tb_str_t id) {
    return (tb_request_t){tb_conversation_id_name(id), .client = tb_conversation_id_client(id)};
}

void tb_turn_open_reset(tb_turns_t *turns, tb_str_t conversation, tb_agent_t *agent) {
    open_without_model(turns, new_content(TB_FOR_RESET), empty_request(conversation), agent);
}

void tb_turn_open_results(tb_turns_t *turns, const tb_request_t *results, tb_agent_t *agent) {
    open_without_model(turns, new_content(TB_FOR_RESULTS), *results, agent);
}

void tb_turn_open_cancel(tb_turns_t *turns, tb_str_t conversation, bool was_running,
                         tb_agent_t *agent) {
    own_turn_t *own = new_content(TB_FOR_CANCEL);
    own->was_running = was_running;
    open_without_model(turns, own, empty_request(conversation), agent);
}
