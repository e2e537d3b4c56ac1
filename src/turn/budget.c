#include "turn/state.h"

#include <inttypes.h>

tb_account_t *tb_budget_account(tb_engine_t *engine, const char *model) {
    tb_account_t *account = tb_map_get(&engine->accounts, model);
    if (!account) {
        account = tb_alloc(sizeof *account);
        tb_str_copy(account->spent.model, sizeof account->spent.model, tb_str(model));
        tb_map_add(&engine->accounts, account);
    }
    return account;
}

void tb_engine_restore_spent(tb_engine_t *engine, const tb_spent_t *spent) {
    tb_account_t *account = tb_budget_account(engine, spent->model);
    const tb_ms_t now = engine->host->utc();
    const uint64_t known = tb_account_today(account, now);
    if (spent->day == now / TB_DAY && spent->tokens > known)
        tb_account_spend(account, now, spent->tokens - known);
}

void tb_engine_store_spent(tb_engine_t *engine) {
    for (size_t i = 0; i < engine->conf->model_count; i++) {
        const tb_account_t *account = tb_map_get(&engine->accounts, engine->conf->models[i].name);
        if (account && account->spent.tokens > 0)
            engine->host->spend(&account->spent);
    }
}

bool tb_budget_allows(tb_turn_t *turn, const tb_model_t *model) {
    tb_engine_t *engine = turn->lane->engine;
    const tb_ms_t now = engine->host->utc(), midnight = (now / TB_DAY + 1) * TB_DAY;
    const uint64_t spent = tb_account_today(tb_budget_account(engine, model->name), now);
    if (model->daily_tokens == 0 || spent < model->daily_tokens)
        return true;
    tb_err_t cause;
    tb_err_set(&cause,
               "model \"%s\" has used %" PRIu64 " tokens today, and its daily budget is %" PRIu64
               "; wait until %.19sZ, or raise daily_tokens",
               model->name, spent, model->daily_tokens, tb_clock_stamp(midnight).text);
    tb_lane_fail(turn, &(tb_fault_t){.code = 429,
                                     .retry_after_ms = (uint32_t)(midnight - now),
                                     .message = tb_str(cause.text)});
    return false;
}

/* For a turn whose provider reported no usage. It bills an answer that broke off all the same, but
 * not a request that it refused outright. */
static uint64_t estimate(const tb_turn_t *turn, const tb_fault_t *fault) {
    const bool was_refused = fault->code / 100 == 4 || fault->kind == TB_FAULT_CONFIG;
    if (turn->state != TB_STREAMING || (was_refused && turn->streamed == 0))
        return 0;
    const tb_conversation_t *conversation = &turn->lane->conversation;
    return tb_scale_tokens(conversation->scale,
                           tb_weigh_setup(tb_conversation_setup(conversation)) +
                               conversation->weight + turn->streamed);
}

/* Each returns the tokens that count against the budget. */

static uint64_t count_answer(const tb_turn_t *turn, tb_account_t *account, tb_usage_t usage) {
    account->completed++;
    account->usage.input_tokens += usage.input_tokens;
    account->usage.output_tokens += usage.output_tokens;
    account->usage.cached_input_tokens += usage.cached_input_tokens;
    const uint64_t reported = usage.input_tokens + usage.output_tokens;
    return reported ? reported : estimate(turn, &(tb_fault_t){0});
}

static uint64_t count_unanswered(const tb_turn_t *turn, tb_account_t *account,
                                 tb_record_t *ending) {
    if (ending->type == TB_RECORD_FAILED)
        account->failed[ending->ending.fault.kind]++;
    else
        account->cancelled++;
    return ending->ending.estimated_tokens = estimate(turn, &ending->ending.fault);
}

void tb_budget_charge(const tb_turn_t *turn, tb_record_t *ending) {
    tb_engine_t *engine = turn->lane->engine;
    const tb_record_t *start = turn->intake.start;
    if (start->start.finish)
        return;
    tb_account_t *account = tb_budget_account(engine, start->start.model.ptr);
    tb_histogram_add(&account->duration, engine->host->now() - turn->arrived);
    const uint64_t tokens = ending->type == TB_RECORD_MESSAGE
                                ? count_answer(turn, account, ending->message.usage)
                                : count_unanswered(turn, account, ending);
    if (tokens == 0)
        return;
    const tb_model_t *model = tb_conf_model(engine->conf, start->start.model);
    account->spent.has_budget = model && model->daily_tokens > 0;
    tb_account_spend(account, engine->host->utc(), tokens);
    engine->host->spend(&account->spent);
}
