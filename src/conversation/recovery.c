#include "conversation/recovery.h"

#include "core/mem.h"

#define FAILURES_BEFORE_BARE 6
#define FAILURES_BEFORE_DOUBT_COUNTS 2
#define FAILURES_BEFORE_WORKING_SET 4

#define BARE                                                                                       \
    (TB_PLAIN_CUTBACKS | TB_NO_MEDIA | TB_SMALLEST_WINDOW | TB_NO_UNANSWERED | TB_EARLIER_PROMPT)
#define EVERYTHING UINT32_MAX

/* ---- Searching ---- */

/* A step is skipped if its `cutback` would not change the request. `with` goes along with it. */
static const struct {
    tb_cutbacks_t cutback, with;
} search_steps[] = {
    {TB_PLAIN_CUTBACKS, 0}, {TB_NO_MEDIA, TB_PLAIN_CUTBACKS},
    {TB_HALF_WINDOW, 0},    {TB_SMALLEST_WINDOW, 0},
    {TB_NO_UNANSWERED, 0},  {BARE, 0},
};

static tb_cutbacks_t take_search_step(tb_recovery_t *recovery, tb_cutbacks_t useful) {
    while (recovery->step < TB_COUNT(search_steps)) {
        const unsigned step = recovery->step++;
        if (search_steps[step].cutback & useful)
            return search_steps[step].cutback | search_steps[step].with;
    }
    return 0;
}

static bool is_bare_request_due(const tb_recovery_t *recovery) {
    return recovery->failures - recovery->failures_before_bare >= FAILURES_BEFORE_BARE;
}

/* The agent does not lose its tools for an error that is most likely not about the request. */
static void go_bare(tb_recovery_t *recovery, tb_refusal_weight_t weight) {
    recovery->next = weight == TB_POSSIBLE_REFUSAL ? BARE & ~TB_EARLIER_PROMPT : BARE;
    recovery->working = 0;
    recovery->step = TB_COUNT(search_steps);
    recovery->failures_before_bare = recovery->failures;
}

static void search(tb_recovery_t *recovery, tb_refusal_weight_t weight, tb_cutbacks_t useful) {
    const bool has_steps_left = recovery->step < TB_COUNT(search_steps);
    recovery->next = 0;
    if (is_bare_request_due(recovery))
        recovery->next = BARE;
    else if (weight != TB_CONTENT_REFUSAL)
        recovery->next = take_search_step(recovery, useful);
    const bool is_new = recovery->next != 0;
    /* An agent that retries all through a long outage should not get an answer to nothing. */
    recovery->spares_submission = !is_new || (!has_steps_left && weight != TB_CLEAR_REFUSAL);
    recovery->is_worth_retrying = is_new && weight == TB_CLEAR_REFUSAL;
    recovery->follows_content_refusals |= weight == TB_CONTENT_REFUSAL;
    if (recovery->next == BARE)
        go_bare(recovery, weight);
    else if (!is_new && (weight == TB_CLEAR_REFUSAL || weight == TB_CONTENT_REFUSAL))
        recovery->next = TB_NO_UNANSWERED;
}

/* ---- Narrowing ---- */

/* Each step takes `undoes` out of the working set, and puts `instead` in. */
static const struct {
    tb_cutbacks_t undoes, instead;
} narrowing_steps[] = {
    {EVERYTHING, 0},
    {EVERYTHING & ~TB_NO_UNANSWERED, 0},
    {TB_TRIAL_WINDOWS, 0},
    {TB_SMALLEST_WINDOW, TB_HALF_WINDOW},
    {TB_SMALLEST_WINDOW, TB_EIGHTH_WINDOW},
    {TB_EARLIER_SYSTEM, 0},
    {TB_EARLIER_TOOLS, 0},
    {TB_NO_UNANSWERED, 0},
    {TB_NO_IMAGES, 0},
    {TB_NO_PDFS, 0},
    {TB_PLAIN_CUTBACKS, 0},
};

static tb_cutbacks_t narrowed(tb_cutbacks_t working, unsigned step) {
    if (!(working & narrowing_steps[step].undoes))
        return working;
    return (working & ~narrowing_steps[step].undoes) | narrowing_steps[step].instead;
}

static bool is_untried(tb_cutbacks_t working, unsigned step) {
    for (unsigned earlier = 0; earlier < step; earlier++)
        if (narrowed(working, earlier) == narrowed(working, step))
            return false;
    return narrowed(working, step) != working;
}

/* Returns the working set itself once every step has been tried. */
static tb_cutbacks_t take_narrowing_step(tb_recovery_t *recovery) {
    while (recovery->step < TB_COUNT(narrowing_steps)) {
        const unsigned step = recovery->step++;
        if (is_untried(recovery->working, step))
            return narrowed(recovery->working, step);
    }
    return recovery->working;
}

static bool is_putting_back(const tb_recovery_t *recovery) {
    return recovery->working != 0 && recovery->next != recovery->working;
}

/* The provider names the content, but that may be in the history or in the new messages. Only the
 * same messages with the working set can tell, so that comes next. If it is refused too, they were
 * the cause. */
static void narrow_after_content_refusal(tb_recovery_t *recovery) {
    if (is_putting_back(recovery)) {
        recovery->next = recovery->working;
        return;
    }
    *recovery = (tb_recovery_t){.next = TB_NO_UNANSWERED,
                                .known = recovery->known,
                                .is_worth_retrying = true,
                                .spares_submission = true,
                                .step = TB_COUNT(search_steps),
                                .failures = recovery->failures,
                                .follows_content_refusals = true};
}

/* ---- Events ---- */

void tb_recovery_refused(tb_recovery_t *recovery, tb_refusal_weight_t weight,
                         tb_cutbacks_t useful) {
    recovery->is_worth_retrying = recovery->working != 0 || weight == TB_MODEL_SLIP;
    recovery->failures++;
    if (recovery->working != 0 && recovery->follows_content_refusals &&
        weight != TB_POSSIBLE_REFUSAL) {
        narrow_after_content_refusal(recovery);
        return;
    }
    if (recovery->failures <= FAILURES_BEFORE_DOUBT_COUNTS && weight != TB_CLEAR_REFUSAL)
        return;
    if (is_putting_back(recovery) && weight != TB_CONTENT_REFUSAL) {
        /* After several failures the working set is sent, to see whether it still works. */
        recovery->next = recovery->failures < FAILURES_BEFORE_WORKING_SET
                             ? take_narrowing_step(recovery)
                             : recovery->working;
        return;
    }
    if (recovery->working != 0)
        recovery->working = recovery->step = 0;
    search(recovery, weight, useful);
}

void tb_recovery_refused_for(tb_recovery_t *recovery, tb_cutbacks_t remedy) {
    recovery->failures++;
    recovery->known |= remedy;
    recovery->is_worth_retrying = true;
    if (is_bare_request_due(recovery)) {
        go_bare(recovery, TB_CLEAR_REFUSAL);
        recovery->spares_submission = true;
    }
}

void tb_recovery_answered(tb_recovery_t *recovery, tb_cutbacks_t trial) {
    const tb_recovery_t before = *recovery;
    *recovery = (tb_recovery_t){.working = trial};
    if (trial == 0)
        return;
    recovery->follows_content_refusals = before.follows_content_refusals;
    recovery->step = before.working != 0 ? before.step : 0;
    recovery->next = take_narrowing_step(recovery);
}

bool tb_recovery_would_prove(const tb_recovery_t *recovery, tb_cutbacks_t cutbacks) {
    tb_recovery_t after = *recovery;
    tb_recovery_answered(&after, cutbacks);
    return !is_putting_back(&after);
}

bool tb_recovery_suspects_earlier(const tb_recovery_t *recovery, bool is_retry) {
    return recovery->working != 0 && recovery->follows_content_refusals &&
           (is_putting_back(recovery) || (recovery->failures > 0 && !is_retry));
}
