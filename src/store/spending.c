#include "store/spending.h"

uint64_t tb_add_capped(uint64_t a, uint64_t b) {
    return a + b < a ? UINT64_MAX : a + b;
}

static void add(uint64_t *sum, uint64_t more) {
    *sum = tb_add_capped(*sum, more);
}

void tb_spending_add(tb_spending_t *sum, const tb_spending_t *more) {
    add(&sum->attempts, more->attempts);
    add(&sum->unpriced_attempts, more->unpriced_attempts);
    add(&sum->input_tokens, more->input_tokens);
    add(&sum->output_tokens, more->output_tokens);
    add(&sum->cached_input_tokens, more->cached_input_tokens);
    add(&sum->cache_write_input_tokens, more->cache_write_input_tokens);
    add(&sum->estimated_tokens, more->estimated_tokens);
    add(&sum->cost, more->cost);
    add(&sum->estimated_cost, more->estimated_cost);
}

uint64_t tb_spending_tokens(const tb_spending_t *spending) {
    return tb_add_capped(tb_add_capped(spending->input_tokens, spending->output_tokens),
                         spending->estimated_tokens);
}
