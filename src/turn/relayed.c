#include "turn/relayed.h"

#include "turn/holdback.h"
#include "turn/kind.h"

#include <stdlib.h>

/* About what the record and the history need besides a piece's text. */
#define PIECE_OVERHEAD 256

typedef struct {
    tb_turn_t *turn;
    char conversation_name[TB_CONVERSATION_SIZE];
    tb_relayed_request_t request; /* What it points to is the agent's, and gone after a hang-up. */
    const tb_record_t *start;
    tb_holdback_t *holdback;
    /* From the Job. */
    tb_pool_t *pool;
    tb_buf_t changes;
    tb_relay_end_t end;
} relayed_turn_t;

static const tb_relayed_history_t *history_of(const relayed_turn_t *relayed) {
    return tb_conversation_relayed_history(tb_turn_conversation(relayed->turn));
}

static bool only_counts_tokens(const relayed_turn_t *relayed) {
    return tb_endpoints[relayed->request.request.endpoint].counts_tokens;
}

static void tell_agent(const relayed_turn_t *relayed, const tb_event_t *event) {
    tb_agent_t *agent = tb_turn_agent(relayed->turn);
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
                                          .changes = request->changes};
    tb_records_t records = {0};
    tb_records_add(&records, tb_relayed_plan_request(history_of(relayed), &opening));
    keep_start(relayed, records.items[0]);
    /* The store holds a line of about that size until it is synced, also after a hang-up. */
    tb_turn_count_memory(relayed->turn, tb_pool_size(records.items[0]->pool));
    tb_turn_log_opening(relayed->turn, relayed->start, &records);
}

static void on_opened(void *content) {
    const relayed_turn_t *relayed = content;
    tb_turn_count_memory(relayed->turn, 0);
    tb_agent_t *agent = tb_turn_agent(relayed->turn);
    if (agent)
        agent->logged(agent, relayed->start->turn);
    tb_turn_run(relayed->turn);
}

static void render(void *content, tb_pool_t *pool, tb_assignment_t *assignment) {
    (void)pool;
    assignment->relay = &((const relayed_turn_t *)content)->request.request;
}

static tb_traffic_t measure(const void *content) {
    const relayed_turn_t *relayed = content;
    return (tb_traffic_t){.request_size =
                              only_counts_tokens(relayed) ? 0 : relayed->request.request.body.len};
}

/* ---- The response ---- */

static void release(void *relayed, tb_str_t bytes) {
    tell_agent(relayed, &(tb_event_t){TB_EVENT_RELAY_DATA, .data.at_once = bytes});
}

static void on_delta(void *content, const tb_event_t *event) {
    relayed_turn_t *relayed = content;
    tb_err_t err;
    if (event->type == TB_EVENT_RELAY_CHANGES) {
        relayed->changes.len = 0;
        tb_buf_add(&relayed->changes, event->text);
    } else if (event->type == TB_EVENT_RELAY_HEAD) {
        tell_agent(relayed, event);
    } else if (tb_holdback_add(relayed->holdback, &event->data, &err)) {
        tb_turn_log_progress(relayed->turn);
    } else {
        tb_turn_fail(relayed->turn, 502, err.text);
    }
}

static bool has_closed_calls(const void *content) {
    return tb_holdback_awaits_calls(((const relayed_turn_t *)content)->holdback);
}

static void plan_closed_calls(void *content, tb_records_t *records) {
    const relayed_turn_t *relayed = content;
    tb_pool_t *pool = tb_pool_new();
    const tb_streamed_calls_t calls = tb_holdback_take_closed_calls(relayed->holdback, pool);
    tb_records_add(records, tb_relayed_plan_calls(relayed->start->turn, calls.items, calls.count));
    tb_pool_free(pool);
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
                                    .was_reported = end->was_reported};
    if (last->type == TB_EVENT_COMPLETE && only_counts_tokens(relayed))
        last->answer.usage = (tb_usage_t){0};
}

static tb_log_kind_t plan_ending(void *content, const tb_record_t *ending, tb_records_t *records) {
    const relayed_turn_t *relayed = content;
    const tb_streamed_calls_t calls = tb_holdback_all_calls(relayed->holdback, relayed->pool);
    const tb_relayed_ending_t parts = {.endpoint = relayed->request.request.endpoint,
                                       .ending = ending,
                                       .request = relayed->start,
                                       .calls = calls.items,
                                       .is_logged = calls.is_logged,
                                       .call_count = calls.count,
                                       .end = relayed->end,
                                       .changes = tb_buf_str(&relayed->changes),
                                       .context = relayed->request.context};
    tb_records_add(records, tb_relayed_plan_ending(history_of(relayed), &parts));
    return TB_MAIN_LOG;
}

static void on_ending_logged(void *content, const tb_record_t *ending) {
    const relayed_turn_t *relayed = content;
    tb_event_t event = {TB_EVENT_COMPLETE, .answer = ending->message};
    if (ending->type != TB_RECORD_MESSAGE)
        event = (tb_event_t){TB_EVENT_ERROR, .error = ending->ending.error,
                             .relay_end.was_reported = relayed->end.was_reported};
    /* After an error that the provider did not report, the held bytes may tell of an answer's end
     * which the log does not have. */
    if (event.type == TB_EVENT_COMPLETE || event.relay_end.was_reported)
        tb_holdback_ending_synced(relayed->holdback);
    tb_record_hold(ending); /* The event borrows from it, and outlives the turn. */
    tb_turn_send_last(relayed->turn, &event, NULL);
    tb_record_free(ending);
}

static void free_content(void *content) {
    relayed_turn_t *relayed = content;
    tb_holdback_free(relayed->holdback);
    tb_record_free(relayed->start);
    tb_buf_free(&relayed->changes);
    tb_pool_free(relayed->pool);
    free(relayed);
}

static const tb_turn_kind_t kind = {
    .api = TB_API_HTTP,
    .source = {.render = render, .measure = measure, .review = review, .is_relayed = true},
    .begin = begin,
    .opened = on_opened,
    .delta = on_delta,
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
    const tb_status_t status = tb_turns_admit(turns, &applicant, &err);
    if (status != TB_STATUS_ACCEPTED) {
        tb_turns_report_refusal(turns, &(tb_refusal_t){tb_str(request->conversation_name),
                                                       request->model, status, err.text});
        agent->refuse(agent, status, err.text);
        return;
    }
    relayed_turn_t *relayed = tb_alloc(sizeof *relayed);
    tb_str_copy(relayed->conversation_name, TB_CONVERSATION_SIZE,
                tb_str(request->conversation_name));
    relayed->request = *request;
    relayed->holdback = tb_holdback_new(release, relayed);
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
