#include "turn/state.h"

#include <inttypes.h>

#define WEIGHT_IN_A_TOKEN_MAX 8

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
    tb_lane_fail(turn, &(tb_turn_error_t){.code = 429,
                                          .retry_after_ms = (uint32_t)(midnight - now),
                                          .message = tb_str(cause.text)});
    return false;
}

/* An agent can make the last prompt weigh much and cost little, so the rate has a floor. */
static uint64_t estimate(const tb_history_t *conversation, size_t weight) {
    const uint64_t tokens = tb_scale_tokens(conversation->scale, weight);
    return tokens > weight / WEIGHT_IN_A_TOKEN_MAX ? tokens : weight / WEIGHT_IN_A_TOKEN_MAX;
}

/* What the provider bills for a request that it took, beyond the usage that it has reported. */
static uint64_t unreported(const tb_turn_t *turn, tb_usage_t usage) {
    const tb_history_t *conversation = &turn->lane->conversation;
    const size_t prompt = tb_weigh_setup(tb_history_prompt(conversation)) + conversation->weight;
    if (usage.input_tokens == 0)
        return estimate(conversation, prompt + turn->streamed);
    const uint64_t output = estimate(conversation, turn->streamed);
    return output > usage.output_tokens ? output - usage.output_tokens : 0;
}

/* These three return the tokens that count against the budget. */

static uint64_t count_usage(tb_account_t *account, tb_usage_t usage) {
    account->usage.input_tokens += usage.input_tokens;
    account->usage.output_tokens += usage.output_tokens;
    account->usage.cached_input_tokens += usage.cached_input_tokens;
    return usage.input_tokens + usage.output_tokens;
}

static uint64_t count_answer(const tb_turn_t *turn, tb_account_t *account, tb_usage_t usage) {
    account->completed++;
    const uint64_t reported = count_usage(account, usage);
    return reported ? reported : unreported(turn, usage);
}

static uint64_t count_unanswered(const tb_turn_t *turn, tb_account_t *account,
                                 tb_record_t *ending) {
    const tb_turn_error_t *fault = &ending->ending.error;
    if (ending->type == TB_RECORD_FAILED)
        account->failed[fault->kind]++;
    else
        account->cancelled++;
    const bool was_refused = !fault->has_begun && turn->streamed == 0 &&
                             (fault->code / 100 == 4 || fault->kind == TB_ERROR_CONFIG);
    if (!ending->ending.is_unsent && !was_refused)
        ending->ending.estimated_tokens = unreported(turn, fault->usage);
    return count_usage(account, fault->usage) + ending->ending.estimated_tokens;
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
