#include "history/notice.h"

static void begin_clause(tb_buf_t *out, const char *text) {
    tb_buf_printf(out, "%s%s", out->len > 0 ? "; " : "", text);
}

static void add_cutbacks(tb_buf_t *out, const char *lead, tb_cutbacks_t cutbacks) {
    if (cutbacks == 0)
        return;
    begin_clause(out, lead);
    tb_cutbacks_describe(out, cutbacks);
}

void tb_notice_add(tb_buf_t *out, const tb_record_t *record, bool is_answered) {
    const tb_cutbacks_t for_length = TB_FITTING_WINDOW | TB_NO_OVERSIZED;
    const tb_cutback_plan_t *plan = &record->cutback;
    if (record->type == TB_RECORD_CUTBACK && !is_answered) {
        add_cutbacks(out, "left out, after the provider's refusal: ", plan->trial | plan->lasting);
    } else if (record->type == TB_RECORD_CUTBACK) {
        add_cutbacks(out, "left out for this model, to fit its context window: ",
                     plan->lasting & for_length);
        add_cutbacks(out, "left out for this model, because the provider refuses them: ",
                     plan->lasting & ~for_length);
        add_cutbacks(out, "left out of this turn only, as a trial after the provider's refusal: ",
                     plan->trial);
    } else if (record->type == TB_RECORD_WINDOW) {
        begin_clause(out, "left out from now on, to fit the context window: earlier messages");
    } else if (record->dropped.until) {
        begin_clause(out, "removed from the history, because they would fill the context window: "
                          "long unanswered messages");
    } else if (record->dropped.reason == TB_DROPPED_TOO_LONG) {
        begin_clause(out, "removed from the history, because they alone are too long for the "
                          "model: the new messages");
    } else {
        begin_clause(out, "removed from the history, because the provider refused their content: "
                          "the new messages");
    }
}
