/* A quote says what one attempt can cost: its prices, the size of its prompt, and how much output
 * it may have. It depends on the Job's profile, since the credential directory decides which model
 * the provider is asked for, and may set a token limit. */
#pragma once

#include "conf/catalog.h"
#include "history/turn.h"
#include "store/spending.h"

/* Is compared as bytes, so it has no padding. */
typedef struct {
    tb_rates_t rates;       /* All 0 if the model has no price. */
    tb_money_t prompt_rate; /* The highest that may apply to a token of the prompt. */
    tb_money_t tool_fees;
    uint64_t prompt_tokens;      /* An estimate. */
    uint64_t most_prompt_tokens; /* The most that the provider can count, whatever the text. */
    uint32_t answers;            /* How many the request asks for; 0 for embeddings. */
    uint32_t token_limit;        /* For each answer, before a budget lowers it. */
    uint32_t thinking_budget;
    uint16_t has_price;
    /* The answer is streamed, and nothing is billed that the stream does not show as it comes. */
    uint16_t shows_all_output;
} tb_quote_t;

/* Why a budget cannot rely on a quote. Each is empty if there is no such reason. */
typedef struct {
    tb_err_t unpriced;   /* Names the model, tier or tool. Matters to a budget in money. */
    tb_err_t unreadable; /* Matters to any budget. */
} tb_quote_gaps_t;

/* The name that the provider is sent. It borrows from the arguments. */
tb_str_t tb_quote_provider_model(const tb_model_t *model, const tb_job_profile_t *profile,
                                 const tb_assignment_t *request);
/* `text_tokens` estimates the prompt of one of our own turns by its conversation's earlier counts.
 * It is not used for a relayed turn. */
tb_quote_t tb_quote_make(const tb_model_t *model, const tb_job_profile_t *profile,
                         const tb_assignment_t *request, uint64_t text_tokens,
                         tb_quote_gaps_t *gaps);

/* What the attempt costs at most, if each answer has up to `token_limit` tokens. */
tb_spending_t tb_quote_worst_case(const tb_quote_t *quote, uint32_t token_limit);
/* Adds up prices for parts of a million tokens. The result is rounded up once. */
typedef struct {
    uint64_t tokens;
    tb_money_t rate;
} tb_line_item_t;
tb_money_t tb_price_items(const tb_line_item_t *items, size_t count);
