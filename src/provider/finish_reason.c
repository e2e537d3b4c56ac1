#include "provider/finish_reason.h"

#include "core/utf8.h"

#include <strings.h>

#define QUOTED_MAX 200

typedef enum { UNKNOWN, NOT_YET, WHOLE, CUT, BAD_CALL, FAILED, REFUSED } meaning_t;

typedef struct {
    meaning_t meaning;
    const char *const *words;
    int code; /* These two are for REFUSED. */
    tb_error_kind_t kind;
} row_t;

#define WORDS(...) .words = ((const char *const[]){__VA_ARGS__, NULL})

static const row_t rows[] = {
    {NOT_YET, WORDS("", "null", "none", "finish_reason_unspecified")},
    {WHOLE, WORDS("stop", "end_turn", "stop_sequence", "tool_calls", "tool_call", "tool_use",
                  "function_call", "function_calls", "eos", "eos_token", "eot", "end", "endturn",
                  "end_of_turn", "end_of_text", "stop_word", "stop_token", "stopped", "normal",
                  "complete", "completed", "finish", "finished", "done", "success")},
    {CUT, WORDS("length", "max_tokens", "max_output_tokens", "max_completion_tokens",
                "max_new_tokens", "max_length", "model_length", "token_limit", "context_length",
                "context_length_exceeded", "model_context_window_exceeded", "continuation",
                "pause_turn", "incomplete", "max_messages", "reasoning_deadline_exceeded")},
    {BAD_CALL, WORDS("malformed_function_call", "malformed_tool_use")},
    {FAILED, WORDS("error", "abort", "network_error", "insufficient_system_resource", "recitation",
                   "schema_enforcement_failed")},
    /* The kind INPUT removes the turn's messages, since every later turn would be stopped too while
     * they stay. So only a word that names a filter belongs here. */
    {REFUSED,
     WORDS("content_filter", "content_filtered", "sensitive", "refusal", "safety", "blocklist",
           "prohibited_content", "spii", "image_safety", "image_prohibited_content", "escalation",
           "model_armor", "guardrail_intervened"),
     400, TB_ERROR_INPUT},
    {REFUSED, WORDS("missing_thought_signature"), 400, TB_ERROR_THINKING},
    {REFUSED, WORDS("pup_limited_disabled"), 403, TB_ERROR_CONFIG},
};

/* Letter case does not count, and "-" or a space stands for "_". */
static bool is_word(tb_str_t reason, const char *word) {
    if (reason.len != strlen(word))
        return false;
    for (size_t i = 0; i < reason.len; i++) {
        const bool is_gap = word[i] == '_' && (reason.ptr[i] == '-' || reason.ptr[i] == ' ');
        if (!is_gap && strncasecmp(reason.ptr + i, word + i, 1) != 0)
            return false;
    }
    return true;
}

static const row_t *find_row(tb_str_t reason) {
    static const row_t unknown = {.meaning = UNKNOWN};
    /* Gemini's Chat endpoint adds its own word, as in "content_filter: RECITATION". */
    if (tb_str_has(reason, "_filter: "))
        reason = tb_str_skip(
            reason, (size_t)((const char *)memchr(reason.ptr, ':', reason.len) - reason.ptr) + 1);
    reason = tb_str_trim(reason);
    for (const row_t *row = rows; row < rows + TB_COUNT(rows); row++)
        for (const char *const *word = row->words; *word; word++)
            if (is_word(reason, *word))
                return row;
    return &unknown;
}

void tb_finish_reason_read(tb_translation_t *tr, tb_str_t reason) {
    const row_t *row = find_row(reason);
    if (row->meaning == NOT_YET)
        return;
    reason = tb_utf8_cut(reason, QUOTED_MAX);
    tr->has_stop_reason = true;
    tr->size_at_stop = tb_builder_size(tr->builder);
    if (row->meaning == CUT)
        tr->cut_short = true;
    else if (row->meaning == REFUSED)
        tb_builder_refuse(tr->builder, row->code, row->kind, reason);
    else if (row->meaning == BAD_CALL)
        tb_builder_lost_call(tr->builder, reason);
    else if (row->meaning == FAILED)
        tb_builder_fail(tr->builder, "the provider gave the answer up (%.*s); try again",
                        TB_FMT(reason));
    else if (row->meaning == UNKNOWN)
        tb_builder_fail(tr->builder,
                        "the provider ended the answer for a reason that Tightbeam does not know "
                        "(%.*s), so it may be incomplete; try again",
                        TB_FMT(reason));
}

void tb_finish_reason_read_native(tb_translation_t *tr, tb_str_t reason) {
    const meaning_t meaning = find_row(reason)->meaning;
    if (meaning != UNKNOWN && meaning != WHOLE)
        tb_finish_reason_read(tr, reason);
}
