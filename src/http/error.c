#include "http/error.h"

#include "core/utf8.h"
#include "history/erasure.h"
#include "history/relay.h"

static const char paused_code[] = "client_paused";

tb_api_error_t tb_http_error_of_refusal(tb_status_t status, const char *cause) {
    static const int statuses[TB_STATUS_COUNT] = {
        [TB_STATUS_INVALID] = 400,          [TB_STATUS_UNKNOWN] = 404,
        [TB_STATUS_OVER_LIMIT] = 429,       [TB_STATUS_UNAVAILABLE] = 503,
        [TB_STATUS_DAMAGED] = 403,          [TB_STATUS_DENIED] = 403,
        [TB_STATUS_PAUSED] = 403,           [TB_STATUS_OVER_RATE] = 429,
        [TB_STATUS_OVER_CONCURRENCY] = 429,
    };
    tb_api_error_t error = {statuses[status],
                            .code = status == TB_STATUS_PAUSED ? paused_code : NULL};
    tb_err_set(&error.cause, "%s", cause);
    return error;
}

static int status_of_failure(const tb_turn_error_t *failure) {
    const bool is_ours = failure->origin == TB_FROM_TIGHTBEAM;
    /* A spent budget is back tomorrow, and no client's retries last that long. */
    const bool is_budget = is_ours && failure->code == 429 && failure->retry_after_ms > 0;
    const bool is_unsupported = is_ours && failure->code == TB_UNSUPPORTED_CODE;
    if (failure->kind == TB_ERROR_CONFIG || is_unsupported || is_budget)
        return 403;
    if (is_ours &&
        (failure->code == 400 || failure->code == 413 || failure->code == TB_ERASED_CODE))
        return failure->code;
    return failure->code == 429 ? 429 : 503;
}

tb_api_error_t tb_http_error_of_turn(const tb_turn_error_t *failure) {
    tb_api_error_t error = {.status = status_of_failure(failure)};
    tb_str_copy(error.cause.text, sizeof error.cause.text,
                tb_utf8_cut(failure->message, sizeof error.cause.text - 1));
    return error;
}

tb_api_error_t tb_http_error_of_lookup(void) {
    return tb_http_error_of_refusal(
        TB_STATUS_UNAVAILABLE,
        "the log worker could not look up which conversation this "
        "request continues; try again, and check the history's disk or database");
}

tb_status_t tb_http_error_status(const tb_api_error_t *error) {
    switch (error->status) {
    case 401:
    case 403:
        return error->code == paused_code ? TB_STATUS_PAUSED : TB_STATUS_DENIED;
    case 404:
        return TB_STATUS_UNKNOWN;
    case 429:
        return TB_STATUS_OVER_LIMIT;
    case 503:
        return TB_STATUS_UNAVAILABLE;
    default:
        return TB_STATUS_INVALID;
    }
}
