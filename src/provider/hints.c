#include "provider/hints.h"

#include "provider/wording.h"

static const char *drop_cutback(tb_assignment_t *assignment, const tb_turn_error_t *error) {
    static const struct {
        tb_cutbacks_t cutback;
        const char *note;
    } rows[] = {
        {TB_NO_OPTIONAL_FIELDS, "sent again without optional fields"},
        {TB_SIMPLE_SCHEMAS, "sent again with simpler schemas for the tools"},
        {TB_STRICT_FORM, "sent again with plain call ids and alternating roles"},
    };
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        if (error->remedy & rows[i].cutback & ~assignment->cutbacks) {
            assignment->cutbacks |= rows[i].cutback;
            return rows[i].note;
        }
    }
    return NULL;
}

static const char *drop_states(tb_assignment_t *assignment) {
    bool had_state = false;
    for (size_t i = 0; i < assignment->message_count; i++) {
        had_state = had_state || assignment->messages[i].provider_state.len > 0;
        assignment->messages[i].provider_state = TB_STR("");
    }
    return had_state ? "sent again without earlier reasoning" : NULL;
}

static const char *drop_option(tb_options_t *options, const tb_target_t *target, tb_str_t clues) {
    if ((options->has_temperature || options->has_top_p) &&
        tb_wording_mentions(clues, "temperature|top_p|topp")) {
        options->has_temperature = options->has_top_p = false;
        return "sent again without temperature and top_p";
    }
    if ((options->effort != TB_EFFORT_UNSET || options->shows_reasoning) &&
        tb_wording_mentions(clues, "effort|reasoning|thinking|thoughts")) {
        options->effort = TB_EFFORT_UNSET;
        options->shows_reasoning = false;
        return "sent again without the settings for reasoning";
    }
    if (options->allows_one_call && tb_wording_mentions(clues, "parallel_tool")) {
        options->allows_one_call = false;
        return "sent again without the limit of one call";
    }
    if (options->max_tokens > target->max_tokens &&
        tb_wording_mentions(clues, "max_tokens|max_completion_tokens|max_output_tokens|"
                                   "maxoutputtokens|in the completion|output tokens")) {
        options->max_tokens = 0;
        return "sent again with the model's own token limit";
    }
    return NULL;
}

const char *tb_hints_drop(tb_assignment_t *assignment, const tb_target_t *target,
                          const tb_turn_error_t *error) {
    if (error->origin != TB_FROM_PROVIDER || error->has_begun)
        return NULL;
    const char *note = drop_cutback(assignment, error);
    if (!note && error->kind == TB_ERROR_THINKING)
        note = drop_states(assignment);
    if (note || (error->code != 400 && error->code != 422) || error->kind == TB_ERROR_INPUT)
        return note;
    tb_buf_t clues = {0};
    tb_wording_add_clue(&clues, error->message);
    note = drop_option(&assignment->options, target, tb_buf_str(&clues));
    tb_buf_free(&clues);
    return note;
}
