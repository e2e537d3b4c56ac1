#include "policy/budget.h"

#include "core/map.h"
#include "store/spending.h"

#include <inttypes.h>
#include <stdlib.h>

typedef struct {
    char name[TB_NAME_SIZE];
    tb_spent_t days[TB_MODEL_DAYS];
    size_t count;
} model_days_t;

struct tb_budgets {
    tb_host_t *host;
    void (*store)(const tb_spent_t *spent);
    tb_map_t totals; /* A model_days_t for each model that has spent anything. */
};

tb_budgets_t *tb_budgets_new(tb_host_t *host, void (*store)(const tb_spent_t *spent)) {
    tb_budgets_t *budgets = tb_alloc(sizeof *budgets);
    *budgets = (tb_budgets_t){.host = host, .store = store};
    return budgets;
}

void tb_budgets_free(tb_budgets_t *budgets) {
    for (model_days_t *model; (model = tb_map_any(&budgets->totals)); free(model))
        tb_map_remove(&budgets->totals, model);
    free(budgets);
}

static int64_t today(const tb_budgets_t *budgets) {
    return tb_host_utc(budgets->host) / TB_DAY;
}

/* The model's total for that day. A new day takes the place of the earliest. */
static tb_spent_t *need_total(tb_budgets_t *budgets, const char *model_name, int64_t day) {
    model_days_t *model = tb_map_get(&budgets->totals, model_name);
    if (!model) {
        model = tb_alloc(sizeof *model);
        tb_str_copy(model->name, sizeof model->name, tb_str(model_name));
        tb_map_add(&budgets->totals, model);
    }
    tb_spent_t *earliest = model->days;
    for (tb_spent_t *total = model->days; total < model->days + model->count; total++) {
        if (total->day == day)
            return total;
        if (total->day < earliest->day)
            earliest = total;
    }
    tb_spent_t *total = model->count < TB_MODEL_DAYS ? &model->days[model->count++] : earliest;
    *total = (tb_spent_t){.day = day};
    tb_str_copy(total->model, sizeof total->model, tb_str(model_name));
    return total;
}

uint64_t tb_budget_spent_today(const tb_budgets_t *budgets, const char *model_name) {
    const model_days_t *model = tb_map_get(&budgets->totals, model_name);
    for (size_t i = 0; model && i < model->count; i++)
        if (model->days[i].day == today(budgets))
            return model->days[i].tokens;
    return 0;
}

bool tb_budget_allows(const tb_budgets_t *budgets, const tb_model_t *model,
                      tb_budget_refusal_t *refusal) {
    const uint64_t spent = tb_budget_spent_today(budgets, model->name);
    if (model->daily_tokens == 0 || spent < model->daily_tokens)
        return true;
    const tb_ms_t now = tb_host_utc(budgets->host), midnight = (now / TB_DAY + 1) * TB_DAY;
    refusal->retry_after = midnight - now;
    return tb_fail(&refusal->cause,
                   "model \"%s\" has used %" PRIu64
                   " tokens today, and its daily budget is %" PRIu64
                   "; wait until %.19sZ, or raise daily_tokens",
                   model->name, spent, model->daily_tokens, tb_clock_timestamp(midnight).text);
}

void tb_budget_charge(tb_budgets_t *budgets, const char *model_name, uint64_t tokens) {
    if (tokens == 0)
        return;
    const tb_model_t *model = tb_conf_model(tb_host_conf(budgets->host), tb_str(model_name));
    tb_spent_t *total = need_total(budgets, model_name, today(budgets));
    total->has_budget = model && model->daily_tokens > 0;
    total->tokens = tb_add_capped(total->tokens, tokens);
    total->own_tokens += tokens;
    budgets->store(total);
}

void tb_budgets_restore(tb_budgets_t *budgets, const tb_spent_t *spent) {
    tb_spent_t *total = need_total(budgets, spent->model, spent->day);
    if (spent->tokens > total->tokens)
        total->tokens = spent->tokens;
    const uint64_t of_all = tb_add_capped(spent->others_tokens, total->own_tokens);
    if (of_all > total->tokens)
        total->tokens = of_all;
}

void tb_budgets_store_all(const tb_budgets_t *budgets) {
    const tb_conf_t *conf = tb_host_conf(budgets->host);
    for (size_t i = 0; i < conf->model_count; i++) {
        const model_days_t *model = tb_map_get(&budgets->totals, conf->models[i].name);
        for (size_t day = 0; model && day < model->count; day++)
            budgets->store(&model->days[day]);
    }
}
