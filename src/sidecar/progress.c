#include "sidecar/progress.h"

/* In the engine's message for a log that cannot be written, its advice follows these words. */
#define BEFORE_ADVICE ", and then "

/* If the log could not be written, removes the advice from `message` and returns true. */
static bool remove_advice(const tb_turn_error_t *error, tb_str_t *message) {
    if (!tb_turn_error_is_log_failure(error))
        return false;
    for (tb_str_t cause = *message; cause.len > 0; cause.len--) {
        if (tb_str_take_end(&cause, BEFORE_ADVICE)) {
            *message = cause;
            return true;
        }
    }
    return false;
}

/* A clause to follow "... was stored". */
static const char *describe_calls(tb_pool_t *pool, const tb_progress_t *progress) {
    if (progress->tool_calls == 0)
        return "";
    return tb_pool_printf(pool, ", and %zu tool call%s ran for it", progress->tool_calls,
                          progress->tool_calls == 1 ? "" : "s")
        .ptr;
}

static const char *describe_loss(const tb_progress_t *progress) {
    if (progress->tool_calls > 0 && !progress->results_are_stored)
        return "The latest tool results could not be written to the log";
    return "The model's answer could not be written to the log";
}

tb_str_t tb_progress_for_runtime(tb_pool_t *pool, const tb_progress_t *progress,
                                 const tb_turn_error_t *error) {
    tb_str_t cause = error->message;
    if (!progress->is_stored || !remove_advice(error, &cause))
        return cause;
    return tb_pool_printf(pool,
                          "%.*s. The request was stored%s. %s. Once the log works, send a turn "
                          "with no messages: the daemon keeps the results, and repeats no call",
                          TB_FMT(cause), describe_calls(pool, progress), describe_loss(progress));
}

tb_str_t tb_progress_for_sender(tb_pool_t *pool, const tb_progress_t *progress,
                                const tb_turn_error_t *error) {
    tb_str_t cause = error->message;
    if (progress->is_stored && remove_advice(error, &cause))
        return tb_pool_printf(pool,
                              "%.*s. Your message was stored%s. %s. Do not repeat the message; "
                              "once the log works, ask the agent to continue",
                              TB_FMT(cause), describe_calls(pool, progress),
                              describe_loss(progress));
    if (progress->tool_calls == 0 || error->code == TB_CANCELLED_CODE)
        return cause;
    return tb_pool_printf(pool,
                          "%.*s (your message was stored%s; do not repeat it, but ask the agent to "
                          "continue)",
                          TB_FMT(cause), describe_calls(pool, progress));
}

tb_str_t tb_progress_for_refusal(tb_pool_t *pool, const tb_progress_t *progress,
                                 const char *cause) {
    if (!progress->is_stored)
        return tb_str(cause);
    return tb_pool_printf(pool,
                          "%s (the request was stored%s; a turn with no messages continues it)",
                          cause, describe_calls(pool, progress));
}
