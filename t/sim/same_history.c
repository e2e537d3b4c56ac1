/* Compares two histories without a list of their members. Each pointer that is known here is
 * followed and then cleared, and the rest is compared byte by byte. So a member that a saved point
 * lacks makes the comparison fail, as soon as it has a value. */
#include "conversation/history_state.h"
#include "conversation/refusals_state.h"
#include "points.h"
#include "sim.h"

/* Only GCC can clear a struct's padding. Other compilers compare just the records. */
#if __has_builtin(__builtin_clear_padding)
#define CHECK_SAME_BYTES(a, b)                                                                     \
    (__builtin_clear_padding(&(a)), __builtin_clear_padding(&(b)),                                 \
     check_same_bytes(&(a), &(b), sizeof(a), __func__))
#else
#define CHECK_SAME_BYTES(a, b) check_same_bytes(&(a), &(b), 0, __func__)
#endif
#define TAKE_RECORD(member) take_record(&a.member, &b.member, #member)
/* NOLINTNEXTLINE(bugprone-macro-parentheses): a member's name cannot be in parentheses. */
#define TAKE_PROMPT(member) (TAKE_RECORD(member.system), TAKE_RECORD(member.tools))

static void check_same_bytes(const void *a, const void *b, size_t size, const char *what) {
    for (size_t i = 0; i < size; i++)
        SIM_CHECK(((const char *)a)[i] == ((const char *)b)[i],
                  "a saved point loses a member: %s differs at byte %zu", what, i);
}

static void take_record(const tb_record_t **a, const tb_record_t **b, const char *what) {
    SIM_CHECK(!*a == !*b, "a saved point loses or adds %s", what);
    if (*a) {
        tb_buf_t lines[2] = {0};
        tb_record_encode(&lines[0], *a, "");
        tb_record_encode(&lines[1], *b, "");
        SIM_CHECK((*a)->origin.line == (*b)->origin.line &&
                      tb_str_eq(tb_buf_str(&lines[0]), tb_buf_str(&lines[1])),
                  "a saved point changes %s", what);
        tb_buf_free(&lines[0]);
        tb_buf_free(&lines[1]);
    }
    *a = *b = NULL;
}

static void take_records(tb_records_t *a, tb_records_t *b, const char *what) {
    SIM_CHECK(a->count == b->count, "a saved point changes the number of %s", what);
    for (size_t i = 0; i < a->count; i++)
        take_record(&(const tb_record_t *){a->items[i]}, &(const tb_record_t *){b->items[i]}, what);
    *a = *b = (tb_records_t){0};
}

static void entry(tb_entry_t a, tb_entry_t b) {
    TAKE_RECORD(record);
    CHECK_SAME_BYTES(a, b);
}

static void outcome(tb_outcome_t a, tb_outcome_t b) {
    TAKE_RECORD(start);
    TAKE_RECORD(answer);
    CHECK_SAME_BYTES(a, b);
}

static void outcomes(tb_outcomes_t a, tb_outcomes_t b) {
    for (size_t i = 0; i < a.count && i < b.count; i++)
        outcome(a.items[i], b.items[i]);
    a.items = b.items = NULL;
    a.capacity = b.capacity = 0;
    CHECK_SAME_BYTES(a, b);
}

static void model(tb_refusing_model_t a, tb_refusing_model_t b) {
    /* Unless it is saved, `before` is never read. */
    if (!a.doubt.is_saved)
        a.doubt.before = b.doubt.before = (tb_model_cutbacks_t){0};
    TAKE_RECORD(start);
    TAKE_PROMPT(cutbacks.lasting.refused_prompt);
    TAKE_PROMPT(cutbacks.lasting.earlier_prompt);
    TAKE_PROMPT(doubt.before.lasting.refused_prompt);
    TAKE_PROMPT(doubt.before.lasting.earlier_prompt);
    CHECK_SAME_BYTES(a, b);
}

static void refusals(tb_refusals_t a, tb_refusals_t b) {
    for (size_t i = 0; i < a.count && i < b.count; i++)
        model(a.models[i], b.models[i]);
    TAKE_RECORD(start);
    SIM_CHECK((a.model ? a.model - a.models : -1) == (b.model ? b.model - b.models : -1),
              "a saved point changes the latest turn's model");
    a.models = b.models = a.model = b.model = NULL;
    a.capacity = b.capacity = 0;
    CHECK_SAME_BYTES(a, b);
}

static void history(tb_history_t a, tb_history_t b) {
    for (size_t i = 0; i < a.entries.count && i < b.entries.count; i++)
        entry(a.entries.items[i], b.entries.items[i]);
    a.entries.items = b.entries.items = NULL;
    a.capacity = b.capacity = 0;
    outcomes(*a.outcomes, *b.outcomes);
    a.outcomes = b.outcomes = NULL;
    refusals(*a.refusals, *b.refusals);
    a.refusals = b.refusals = NULL;
    TAKE_RECORD(latest_start);
    TAKE_RECORD(model_start);
    TAKE_RECORD(answered_start);
    TAKE_RECORD(first_named_answer);
    TAKE_RECORD(measured.start);
    TAKE_PROMPT(prompt);
    TAKE_PROMPT(answered_prompt);
    TAKE_PROMPT(submission.prompt_before);
    TAKE_PROMPT(router.prompt);
    take_records(&a.cancelled_calls, &b.cancelled_calls, "cancelled calls");
    take_records(&a.pending, &b.pending, "pending records");
    CHECK_SAME_BYTES(a, b);
}

void check_same_history(const tb_history_t *a, const tb_history_t *b) {
    history(*a, *b);
}
