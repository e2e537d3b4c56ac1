#include "http/fitting.h"

#include "conf/model_match.h"
#include "http/error.h"
#include "http/room.h"
#include "protocol/guard.h"
#include "protocol/reasoning.h"
#include "json/json.h"

#include <stdlib.h>

typedef struct {
    tb_fitting_t *fitting;
    const tb_destination_t *destination;
    /* An answer that the log does not know is taken to be from the model that the agent asked for,
     * unless the conversation has had others. */
    bool owns_unknown_answers;
} judge_t;

void tb_fitting_clear(tb_fitting_t *fitting) {
    tb_buf_free(&fitting->guarded);
    tb_buf_free(&fitting->filtered);
    free(fitting->states);
    tb_pool_free(fitting->pool);
    tb_memory_set(&fitting->share, 0);
    *fitting = (tb_fitting_t){.share = fitting->share};
}

/* If one model gave all answers, a known one and an unknown one are treated alike, unless that
 * model is the fallback. */
static bool treats_answers_alike(const tb_destination_t *destination) {
    const tb_given_answers_t *answers = destination->answers;
    return !tb_given_answers_have_states(answers) &&
           !tb_given_answers_have_several_models(answers) &&
           !(destination->is_fallback &&
             tb_given_answers_are_all_from(answers, tb_str(destination->model->name)));
}

static bool keeps_reasoning(void *ctx, const tb_carried_answer_t *answer, size_t position) {
    const judge_t *judge = ctx;
    *judge->destination->needs_whole_log |=
        !treats_answers_alike(judge->destination) &&
        tb_given_answers_may_lack(judge->destination->answers, answer->keys, answer->key_count);
    const tb_given_answer_t *given =
        tb_given_answers_find(judge->destination->answers, answer->keys, answer->key_count);
    if (!given)
        return judge->owns_unknown_answers;
    const bool is_own = tb_str_is(given->model, judge->destination->model->name);
    tb_fitting_t *fitting = judge->fitting;
    if (is_own && given->state.len > 0) {
        fitting->states = tb_grow(fitting->states, fitting->state_count, &fitting->state_capacity,
                                  sizeof *fitting->states);
        fitting->states[fitting->state_count++] =
            (tb_answer_state_t){(uint32_t)position, tb_pool_copy(fitting->pool, given->state)};
    }
    return is_own;
}

/* A `compaction` item of Responses is encrypted like reasoning. But it stands for the history
 * before it, so the request would be wrong without it. */
static bool check_compactions(const judge_t *judge, const tb_api_request_t *request) {
    const tb_destination_t *destination = judge->destination;
    TB_JSON_EACH_ITEM (item, tb_json_get(request->root, "input")) {
        if (!tb_str_is(tb_json_get_string(item, "type"), "compaction"))
            continue;
        const tb_answer_key_t key = tb_answer_key_of_id(tb_json_get_string(item, "id"));
        *destination->needs_whole_log |= tb_given_answers_may_lack(destination->answers, &key, 1);
        const tb_given_answer_t *given = tb_given_answers_find(destination->answers, &key, 1);
        if (given ? !tb_str_is(given->model, destination->model->name) : destination->is_fallback)
            return tb_http_fail(&judge->fitting->error, 400,
                                "the input has a compaction item that another model than \"%s\" "
                                "encrypted; ask for that model, or start a new session",
                                destination->model->name);
    }
    return true;
}

static bool read_body(tb_fitting_t *fitting, tb_pool_t *trees, const tb_relay_request_t *request,
                      tb_api_request_t *read) {
    return tb_http_room_read(&fitting->share, fitting->guarded.len, trees, request->endpoint,
                             request->body, read, &fitting->error);
}

static bool fit(judge_t *judge, tb_pool_t *trees, tb_relay_request_t *request, tb_buf_t *changes) {
    tb_fitting_t *fitting = judge->fitting;
    const tb_model_t *model = judge->destination->model;
    tb_api_request_t read;
    if (!read_body(fitting, trees, request, &read) || !check_compactions(judge, &read))
        return false;
    if (judge->destination->is_fallback) {
        request->passes_model = tb_fallback_passes_name(model, request->asked_model);
        if (!tb_guard_request(&read, model, judge->destination->client, &fitting->guarded, changes,
                              &fitting->error))
            return false;
    }
    if (fitting->guarded.len > 0) {
        request->body = tb_buf_str(&fitting->guarded);
        if (!read_body(fitting, trees, request, &read))
            return false;
    }
    fitting->pool = tb_pool_new();
    tb_reasoning_filter(&read, keeps_reasoning, judge, &fitting->filtered, changes);
    if (fitting->filtered.len > 0)
        request->body = tb_buf_str(&fitting->filtered);
    request->states = fitting->states;
    request->state_count = fitting->state_count;
    return tb_http_room_take(
        &fitting->share, fitting->guarded.len + fitting->filtered.len + tb_pool_size(fitting->pool),
        &fitting->error);
}

bool tb_fitting_run(void *ctx, const tb_destination_t *destination, tb_relay_request_t *request,
                    tb_buf_t *changes, tb_turn_error_t *error) {
    tb_fitting_t *fitting = ctx;
    tb_fitting_clear(fitting);
    judge_t judge = {
        fitting, destination,
        !destination->is_fallback &&
            tb_given_answers_are_all_from(destination->answers, tb_str(destination->model->name))};
    if (judge.owns_unknown_answers && !tb_given_answers_have_states(destination->answers) &&
        !tb_str_has(request->body, TB_UNSIGNED_REASONING))
        return true;
    tb_pool_t *trees = tb_pool_new();
    const bool ok = fit(&judge, trees, request, changes);
    tb_pool_free(trees);
    if (!ok)
        *error = tb_own_error(fitting->error.status, TB_ERROR_OTHER, fitting->error.cause.text);
    return ok;
}
