#include "turn/relayed.h"

#include "core/memory_account.h"
#include "turn/holdback.h"
#include "turn/kind.h"
#include "turn/preamble.h"
#include "json/json.h"

#include <stdlib.h>

/* About what the record and the history need besides a piece's text. */
#define PIECE_OVERHEAD 256

typedef struct {
    tb_turn_t *turn;
    char conversation_name[TB_CONVERSATION_SIZE];
    tb_relayed_request_t request; /* What it points to is the agent's, and gone after a hang-up. */
    const tb_record_t *start;
    tb_pool_t *pool;

    /* Of the present attempt. */
    tb_relay_request_t fitted;
    bool needs_whole_log;     /* To be fitted. */
    tb_buf_t fitting_changes; /* An open array. */
    tb_preamble_t preamble;
    tb_holdback_t *holdback;
    tb_buf_t changes; /* The Job's. */
    tb_relay_end_t end;
} relayed_turn_t;

static const tb_relayed_history_t *history_of(const relayed_turn_t *relayed) {
    return tb_conversation_relayed_history(tb_turn_conversation(relayed->turn));
}

static bool only_counts_tokens(const relayed_turn_t *relayed) {
    return tb_endpoints[relayed->request.request.endpoint].counts_tokens;
}

static void tell_agent(void *relayed, const tb_event_t *event) {
    tb_agent_t *agent = tb_turn_agent(((const relayed_turn_t *)relayed)->turn);
    if (agent)
        agent->event(agent, event);
}

/* ---- The request ---- */

size_t tb_relayed_bytes_to_log(const tb_relayed_request_t *request) {
    /* For Responses, the history keeps the texts too. */
    const size_t copies = request->request.endpoint == TB_ENDPOINT_RESPONSES ? 2 : 1;
    size_t bytes = 0;
    for (tb_piece_list_t name = 0; name < TB_PIECE_LISTS; name++) {
        const tb_split_list_t *list = &request->split->lists[name];
        for (size_t i = 0; i < list->count; i++)
            bytes += PIECE_OVERHEAD + copies * list->items[i].span.len;
    }
    return bytes;
}

/* The turn keeps this in place of its record, which may be as large as the request. */
static void keep_start(relayed_turn_t *relayed, const tb_record_t *record) {
    tb_record_t *start = tb_relayed_record_new(record->type, record->turn);
    start->start.client = tb_pool_copy(start->pool, record->start.client);
    start->start.model = tb_pool_copy(start->pool, record->start.model);
    tb_record_free(relayed->start);
    relayed->start = start;
}

static void begin(void *content) {
    relayed_turn_t *relayed = content;
    const tb_relayed_request_t *request = &relayed->request;
    const tb_relayed_opening_t opening = {.model = request->model,
                                          .endpoint = request->request.endpoint,
                                          .asked_model = request->request.asked_model,
                                          .split = request->split,
                                          .changes = request->changes,
                                          .client = tb_turn_client(relayed->turn)};
    tb_records_t records = {0};
    tb_records_add(&records, tb_relayed_plan_request(history_of(relayed), &opening));
    /* Saving room on disk is not worth memory that turns need. */
    if (tb_relayed_may_repeat_too_much(history_of(relayed), records.items[0]) &&
        tb_relayed_history_whole_fits(history_of(relayed), tb_memory_limit() / 4)) {
        tb_records_free(&records);
        tb_turn_await_whole_log(relayed->turn);
        return;
    }
    keep_start(relayed, records.items[0]);
    /* The store holds a line of about that size until it is synced, also after a hang-up. */
    tb_turn_count_memory(relayed->turn, tb_pool_size(records.items[0]->pool));
    tb_turn_log_opening(relayed->turn, relayed->start, &records);
    relayed->fitted = request->request;
    tb_turn_reserve_early(relayed->turn);
}

/* Another model's vectors could not be compared with those that the agent has stored. */
static bool may_fall_back(const void *content) {
    const relayed_turn_t *relayed = content;
    return !relayed->preamble.has_told_agent &&
           relayed->request.request.endpoint != TB_ENDPOINT_EMBEDDINGS;
}

static bool fit_request(relayed_turn_t *relayed, tb_turn_error_t *error) {
    relayed->needs_whole_log = false;
    const tb_destination_t destination = {
        tb_conf_model(tb_turn_conf(relayed->turn), tb_str(tb_turn_model(relayed->turn))),
        .client = tb_conf_client(tb_turn_conf(relayed->turn), tb_turn_client(relayed->turn)),
        .is_fallback = tb_turn_is_on_fallback(relayed->turn),
        .answers = tb_relayed_history_answers(history_of(relayed)),
        .needs_whole_log = &relayed->needs_whole_log};
    relayed->fitted = relayed->request.request;
    relayed->fitting_changes.len = 0;
    tb_json_open_array(&relayed->fitting_changes, NULL);
    return !destination.model || !relayed->request.fit ||
           relayed->request.fit(relayed->request.fit_ctx, &destination, &relayed->fitted,
                                &relayed->fitting_changes, error);
}

static void on_opened(void *content) {
    relayed_turn_t *relayed = content;
    tb_turn_count_memory(relayed->turn, 0);
    tb_agent_t *agent = tb_turn_agent(relayed->turn);
    if (agent)
        agent->logged(agent, relayed->start->turn);
    relayed->preamble.is_holding =
        may_fall_back(relayed) && tb_turn_has_fallback_left(relayed->turn);
    tb_turn_error_t error;
    const bool has_ending = tb_turn_has_ending(relayed->turn);
    const bool may_run = has_ending || fit_request(relayed, &error);
    if (!has_ending && relayed->needs_whole_log &&
        tb_relayed_history_whole_fits(history_of(relayed), tb_memory_limit()))
        tb_turn_await_whole_log(relayed->turn);
    else if (may_run)
        tb_turn_run(relayed->turn);
    else
        tb_turn_reject_model(relayed->turn, &error);
}

static void render(void *content, tb_pool_t *pool, tb_assignment_t *assignment) {
    (void)pool;
    assignment->relay = &((const relayed_turn_t *)content)->fitted;
}

static tb_traffic_t measure(const void *content) {
    const relayed_turn_t *relayed = content;
    return (tb_traffic_t){.request_size =
                              only_counts_tokens(relayed) ? 0 : relayed->request.request.body.len};
}

/* The assignment, the provider's request, and the tree that leads from one to the other. */
static size_t bytes_in_job(const void *content) {
    const relayed_turn_t *relayed = content;
    return 2 * relayed->fitted.body.len + relayed->request.tree_size;
}

/* ---- The response ---- */

static void release(void *relayed, tb_str_t bytes) {
    tb_preamble_bytes(&((relayed_turn_t *)relayed)->preamble, bytes);
}

static bool take_data(relayed_turn_t *relayed, const tb_relay_data_t *data, tb_err_t *err) {
    if (data->has_content || data->call_count > 0)
        tb_preamble_release(&relayed->preamble);
    return tb_holdback_add(relayed->holdback, data, err);
}

static void on_delta(void *content, const tb_event_t *event) {
    relayed_turn_t *relayed = content;
    tb_err_t err;
    if (event->type == TB_EVENT_RELAY_CHANGES) {
        relayed->changes.len = 0;
        tb_buf_add(&relayed->changes, event->text);
    } else if (event->type == TB_EVENT_RELAY_HEAD) {
        tb_preamble_head(&relayed->preamble, &event->head);
    } else if (take_data(relayed, &event->data, &err)) {
        tb_turn_log_progress(relayed->turn);
    } else {
        tb_turn_fail(relayed->turn, 502, err.text);
    }
}

static bool has_closed_calls(const void *content) {
    return tb_holdback_awaits_calls(((const relayed_turn_t *)content)->holdback);
}

static const tb_record_t *plan_closed_calls(void *content) {
    const relayed_turn_t *relayed = content;
    tb_pool_t *pool = tb_pool_new();
    const tb_streamed_calls_t calls = tb_holdback_take_closed_calls(relayed->holdback, pool);
    const tb_record_t *record =
        tb_relayed_plan_calls(relayed->start->turn, calls.items, calls.count);
    tb_pool_free(pool);
    return record;
}

static void on_calls_logged(void *content) {
    tb_holdback_calls_synced(((const relayed_turn_t *)content)->holdback);
}

/* ---- The ending ---- */

static void review(void *content, tb_event_t *last) {
    relayed_turn_t *relayed = content;
    const tb_relay_end_t *end = &last->relay_end;
    relayed->end = (tb_relay_end_t){.response_id = tb_pool_copy(relayed->pool, end->response_id),
                                    .output = tb_pool_copy(relayed->pool, end->output),
                                    .note = tb_pool_copy(relayed->pool, end->note),
                                    .was_reported = end->was_reported,
                                    .is_translated = end->is_translated};
    if (last->type == TB_EVENT_COMPLETE && only_counts_tokens(relayed))
        last->answer.usage = (tb_usage_t){0};
}

static void forget_attempt(void *content) {
    relayed_turn_t *relayed = content;
    tb_preamble_discard(&relayed->preamble);
    tb_holdback_free(relayed->holdback);
    relayed->holdback = tb_holdback_new(tb_turn_client(relayed->turn), release, relayed);
    relayed->changes.len = relayed->fitting_changes.len = 0;
    relayed->end = (tb_relay_end_t){0};
}

/* Both those that were made here for the last attempt's model, and the Job's. */
static tb_str_t join_changes(const relayed_turn_t *relayed, tb_pool_t *pool) {
    if (relayed->fitting_changes.len <= strlen("["))
        return tb_buf_str(&relayed->changes);
    tb_buf_t all = {0};
    tb_buf_add(&all, tb_buf_str(&relayed->fitting_changes));
    TB_JSON_EACH_ITEM (change, tb_json_read(pool, tb_buf_str(&relayed->changes), &(tb_err_t){0}))
        tb_json_add_raw(&all, NULL, change->span);
    tb_json_close_array(&all);
    const tb_str_t joined = tb_pool_copy(pool, tb_buf_str(&all));
    tb_buf_free(&all);
    return joined;
}

static tb_log_kind_t plan_ending(void *content, const tb_record_t *ending, tb_records_t *records) {
    relayed_turn_t *relayed = content;
    const tb_streamed_calls_t calls = tb_holdback_all_calls(relayed->holdback, relayed->pool);
    const tb_relayed_ending_t parts = {.endpoint = relayed->request.request.endpoint,
                                       .ending = ending,
                                       .request = relayed->start,
                                       .model = tb_str(tb_turn_model(relayed->turn)),
                                       .calls = calls.items,
                                       .is_logged = calls.is_logged,
                                       .call_count = calls.count,
                                       .end = relayed->end,
                                       .changes = join_changes(relayed, relayed->pool),
                                       .context = relayed->request.context};
    tb_records_add(records, tb_relayed_plan_ending(history_of(relayed), &parts));
    return TB_MAIN_LOG;
}

static void on_ending_logged(void *content, const tb_record_t *ending) {
    relayed_turn_t *relayed = content;
    tb_event_t event = {TB_EVENT_COMPLETE, .answer = ending->message};
    if (ending->type != TB_RECORD_MESSAGE)
        event = (tb_event_t){TB_EVENT_ERROR, .error = ending->ending.error,
                             .relay_end.was_reported = relayed->end.was_reported};
    /* After an error that the provider did not report, the held bytes may tell of an answer's end
     * which the log does not have. */
    if (event.type == TB_EVENT_COMPLETE || event.relay_end.was_reported) {
        tb_preamble_release(&relayed->preamble);
        tb_holdback_ending_synced(relayed->holdback);
    }
    tb_record_hold(ending); /* The event borrows from it, and outlives the turn. */
    tb_turn_send_last(relayed->turn, &event, NULL);
    tb_record_free(ending);
}

static void free_content(void *content) {
    relayed_turn_t *relayed = content;
    tb_holdback_free(relayed->holdback);
    tb_record_free(relayed->start);
    tb_preamble_discard(&relayed->preamble);
    tb_buf_free(&relayed->fitting_changes);
    tb_buf_free(&relayed->changes);
    tb_pool_free(relayed->pool);
    free(relayed);
}

static const tb_turn_kind_t kind = {
    .api = TB_API_HTTP,
    .source = {.render = render,
               .measure = measure,
               .bytes_in_job = bytes_in_job,
               .review = review,
               .is_relayed = true},
    .begin = begin,
    .opened = on_opened,
    .delta = on_delta,
    .may_fall_back = may_fall_back,
    .forget_attempt = forget_attempt,
    .has_progress = has_closed_calls,
    .plan_progress = plan_closed_calls,
    .progress_logged = on_calls_logged,
    .plan_ending = plan_ending,
    .ending_logged = on_ending_logged,
    .free = free_content,
};

void tb_turn_open_relayed(tb_turns_t *turns, const tb_relayed_request_t *request,
                          tb_agent_t *agent) {
    const tb_applicant_t applicant = {request->conversation_name, .model = request->model,
                                      .bytes = tb_relayed_bytes_to_log(request)};
    tb_err_t err;
    const tb_status_t status = tb_turns_admit(turns, &applicant, &agent->retry_after, &err);
    if (status != TB_STATUS_ACCEPTED) {
        tb_turns_report_refusal(turns, &(tb_refusal_t){tb_str(request->conversation_name),
                                                       request->model, status, .cause = err.text});
        agent->refuse(agent, status, err.text);
        return;
    }
    relayed_turn_t *relayed = tb_alloc(sizeof *relayed);
    tb_str_copy(relayed->conversation_name, TB_CONVERSATION_SIZE,
                tb_str(request->conversation_name));
    relayed->request = *request;
    relayed->preamble = (tb_preamble_t){tell_agent, .ctx = relayed};
    relayed->holdback = tb_holdback_new(
        tb_conversation_id_client(tb_str(relayed->conversation_name)), release, relayed);
    relayed->pool = tb_pool_new();
    /* The ending needs these, also after a hang-up. */
    tb_answer_context_t *context = &relayed->request.context;
    context->prefill_text = tb_pool_copy(relayed->pool, context->prefill_text);
    context->prefill_calls = tb_pool_copy(relayed->pool, context->prefill_calls);
    tb_turns_add(turns, &(tb_turn_spec_t){.kind = &kind,
                                          .content = relayed,
                                          .turn = &relayed->turn,
                                          .conversation_name = relayed->conversation_name,
                                          .bytes = applicant.bytes,
                                          .agent = agent});
}
