#include "turn/opening.h"

#include "turn/admission.h"
#include "turn/tools.h"

const tb_outcome_t *tb_opening_find_replay(const tb_history_t *history,
                                           const tb_valid_request_t *request) {
    const tb_outcome_t *outcome = tb_history_outcome(history, request->start->start.request_id);
    return outcome && (outcome->answer || outcome->start->start.finish) ? outcome : NULL;
}

static tb_status_t plan_reset(const tb_history_t *history, const tb_valid_request_t *request,
                              tb_records_t *records, tb_err_t *err) {
    const uint64_t last_turn = tb_history_last_turn(history);
    if (last_turn == 0 && tb_history_is_empty(history)) {
        tb_err_set(err, "conversation \"%s\" has no history; check its name",
                   request->conversation);
        return TB_STATUS_UNKNOWN;
    }
    tb_records_add(records, tb_record_new(TB_RECORD_RESET, last_turn + 1));
    return TB_STATUS_ACCEPTED;
}

/* Only an answer lets messages leave memory. Without this limit, turns that finish, fail or are
 * cancelled could pile them up. */
static tb_status_t check_unanswered(const tb_conf_t *conf, const tb_history_t *history,
                                    const tb_valid_request_t *request, tb_err_t *err) {
    const uint32_t set_mib = conf->history.max_unanswered_mib;
    const bool is_for_memory =
        conf->max_stored_mib > 0 && (set_mib == 0 || conf->max_stored_mib < set_mib);
    const uint32_t max_mib = is_for_memory ? conf->max_stored_mib : set_mib;
    if (max_mib == 0 || request->messages.count == 0 ||
        tb_history_unanswered_bytes(history) <= max_mib * TB_MIB ||
        tb_history_has_messages(history, request->start, &request->messages))
        return TB_STATUS_ACCEPTED;
    tb_err_set(err,
               "the conversation's unanswered messages are past the limit of %u MiB; send a turn "
               "with no messages to have them answered, or raise %s",
               max_mib,
               is_for_memory ? "the memory limit and max_memory_mib"
                             : "history.max_unanswered_mib");
    return TB_STATUS_OVER_LIMIT;
}

static tb_status_t set_model(const tb_conf_t *conf, const tb_history_t *history,
                             tb_valid_request_t *request, tb_err_t *err) {
    tb_record_t *start = request->start;
    const bool is_remembered = start->start.model.len == 0 && tb_history_model(history).len > 0;
    const tb_model_t *model =
        tb_choose_model(conf, start->start.client,
                        is_remembered ? tb_history_model(history) : start->start.model, err);
    if (!model) {
        if (is_remembered)
            tb_err_set(err, "this conversation's model has gone: %s", err->text);
        return TB_STATUS_UNKNOWN;
    }
    if (request->messages.count == 0 && tb_history_is_empty(history)) {
        tb_err_set(err, "the conversation is empty and the turn has no messages; send one");
        return TB_STATUS_INVALID;
    }
    start->start.model = tb_pool_copy(start->pool, tb_str(model->name));
    return TB_STATUS_ACCEPTED;
}

/* A record never changes once it is shared. The request's records are not shared yet. */
static void add_numbered(tb_records_t *records, const tb_record_t *record, uint64_t turn) {
    ((tb_record_t *)record)->turn = turn;
    tb_records_add(records, tb_record_hold(record));
}

static const tb_record_t *remembered_tools(const tb_history_t *history,
                                           const tb_valid_request_t *request) {
    return tb_turn_routes(request->start) ? NULL : tb_history_agents_prompt(history).tools;
}

static void add_prompt_changes(const tb_history_t *history, const tb_valid_request_t *request,
                               tb_records_t *records) {
    const tb_prompt_records_t prompt = tb_history_agents_prompt(history);
    const tb_str_t system = prompt.system ? prompt.system->system : TB_STR("");
    if (request->system && !tb_str_eq(request->system->system, system))
        add_numbered(records, request->system, request->start->turn);
    const tb_record_t *tools = tb_tools_update(remembered_tools(history, request), request);
    if (tools)
        add_numbered(records, tools, request->start->turn);
    tb_record_free(tools);
}

static void add_turn(const tb_history_t *history, const tb_valid_request_t *request,
                     tb_records_t *records) {
    request->start->start.messages = request->messages.count;
    add_numbered(records, request->start, tb_history_last_turn(history) + 1);
}

static void add_messages(const tb_valid_request_t *request, tb_records_t *records) {
    for (size_t i = 0; i < request->messages.count; i++)
        add_numbered(records, request->messages.items[i], request->start->turn);
}

static void add_request(const tb_history_t *history, tb_valid_request_t *request,
                        tb_records_t *records) {
    tb_record_t *start = request->start;
    /* A person who says the same thing twice means it. Only a request id can then show a retry. */
    const bool may_be_retry = !request->has_new_message || start->start.request_id.len > 0;
    const bool is_retry =
        may_be_retry && tb_history_has_messages(history, start, &request->messages);
    add_turn(history, request, records);
    add_prompt_changes(history, request, records);
    if (is_retry)
        start->start.messages = 0;
    else
        add_messages(request, records);
}

tb_status_t tb_opening_plan(const tb_conf_t *conf, const tb_history_t *history,
                            tb_valid_request_t *request, tb_records_t *records, tb_err_t *err) {
    if (request->purpose == TB_FOR_RESET)
        return plan_reset(history, request, records, err);
    if (request->purpose != TB_FOR_AGENT) {
        request->start->start.is_partial = request->purpose == TB_FOR_RESULTS;
        add_turn(history, request, records);
        add_messages(request, records);
        return TB_STATUS_ACCEPTED;
    }
    if (!request->start->start.finish &&
        tb_history_continues_cancelled_task(history, &request->messages)) {
        tb_err_set(err, TB_CANCELLED_TASK_ADVICE);
        return TB_STATUS_UNKNOWN;
    }
    if (!request->start->start.finish &&
        !tb_tools_check_choice(remembered_tools(history, request), request, err))
        return TB_STATUS_INVALID;
    tb_status_t status = check_unanswered(conf, history, request, err);
    if (status == TB_STATUS_ACCEPTED && !request->start->start.finish)
        status = set_model(conf, history, request, err);
    if (status == TB_STATUS_ACCEPTED)
        add_request(history, request, records);
    return status;
}
