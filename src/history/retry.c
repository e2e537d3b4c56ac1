#include "history/retry.h"

#include "history/limits.h"

#define BACKOFF_FIRST (TB_SECOND / 2)
#define BACKOFF_LONGEST (2 * TB_SECOND)

/* 501 (not implemented) and 507 (no storage) last until someone acts, whoever sent them. */
static bool has_passing_status(const tb_turn_error_t *error) {
    const int32_t code = error->code;
    return code == 408 || code == 429 || (code / 100 == 5 && code != 501 && code != 507);
}

tb_ms_t tb_retries_next(tb_retries_t *retries, const tb_turn_error_t *error) {
    const bool must_wait = has_passing_status(error);
    if (error->retry_after_ms > TB_RETRY_AFTER_MAX)
        return TB_NO_RETRY;
    if (tb_turn_error_is_repaired(error)) {
        if (retries->after_repair++ >= TB_RETRIES_MAX)
            return TB_NO_RETRY;
    } else if (!must_wait || error->kind == TB_ERROR_CONFIG || error->kind == TB_ERROR_INPUT ||
               retries->after_wait++ >= TB_RETRY_WAITS_MAX) {
        return TB_NO_RETRY;
    }
    if (!must_wait)
        return 0;
    retries->backoff = tb_backoff(retries->backoff, BACKOFF_FIRST, BACKOFF_LONGEST);
    return error->retry_after_ms > 0 ? error->retry_after_ms : retries->backoff;
}
