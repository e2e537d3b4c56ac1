#include "turn/failure_log.h"

#include "core/utf8.h"
#include "history/layout.h"

static const char *remedy_for_provider(const tb_turn_error_t *error) {
    switch (error->kind) {
    case TB_ERROR_CONFIG:
        if (error->code == 401 || error->code == 403)
            return "check api-key in the model's credential directory, and what that key may use";
        if (error->code == 404)
            return "check model and base-url in the model's credential directory";
        if (error->code == 402 || error->code == 429)
            return "check the account's credit and spending limit at the provider";
        return "check the model's credential directory and settings, and the provider's account";
    case TB_ERROR_INPUT:
        return "send another message";
    case TB_ERROR_TOO_LONG:
        return "retry the turn with less history";
    case TB_ERROR_THINKING:
        return "retry the turn";
    default:
        break;
    }
    if (error->code == 429)
        return "retry the turn later, or lower the model's concurrency";
    if (error->code >= 500 || error->code == 408)
        return "retry the turn later, and if this lasts, check base-url and the provider's status";
    return "if this lasts, check the model's settings";
}

static tb_err_t describe(const tb_turn_error_t *error) {
    tb_err_t text;
    if (error->origin == TB_FROM_TIGHTBEAM)
        tb_err_set(&text, "%.*s", TB_FMT(tb_utf8_cut(error->message, sizeof text.text - 1)));
    else
        tb_err_set(&text, "its message is in the conversation's log; %s",
                   remedy_for_provider(error));
    return text;
}

void tb_log_failed_turn(tb_host_t *host, const char *conversation_name, const char *model_name,
                        const tb_turn_error_t *error) {
    static const char *const origins[] = {[TB_FROM_UNKNOWN] = "the provider's or the Job's",
                                          [TB_FROM_TIGHTBEAM] = "Tightbeam's",
                                          [TB_FROM_PROVIDER] = "the provider's"};
    tb_err_t failure, sort;
    tb_err_set(&failure, "failed with %s error %d (kind %s)", origins[error->origin],
               (int)error->code, tb_error_kind_names[error->kind]);
    tb_err_set(&sort, "turns of model \"%s\" that %s", model_name, failure.text);
    tb_host_warn(host, sort.text, "conversation \"%s\", model \"%s\": a turn %s: %s",
                 conversation_name, model_name, failure.text, describe(error).text);
}

void tb_log_fallback(tb_host_t *host, const char *conversation_name, const tb_record_t *fallback) {
    const char *model_name = fallback->ending.failed_model.ptr;
    const tb_turn_error_t *error = &fallback->ending.error;
    tb_err_t sort;
    tb_err_set(&sort, "turns that fell back from model \"%s\"", model_name);
    tb_host_warn(host, sort.text,
                 "conversation \"%s\", model \"%s\": trying model \"%s\" after error %d: %s",
                 conversation_name, model_name, fallback->ending.next_model.ptr, (int)error->code,
                 error->origin == TB_FROM_TIGHTBEAM ? describe(error).text
                                                    : "its message is in the conversation's log");
}

void tb_log_refused_turn(tb_host_t *host, const tb_refusal_t *refusal) {
    static const char *const statuses[TB_STATUS_COUNT] = {[TB_STATUS_INVALID] = "invalid",
                                                          [TB_STATUS_UNKNOWN] = "unknown name",
                                                          [TB_STATUS_OVER_LIMIT] = "over limit",
                                                          [TB_STATUS_UNAVAILABLE] = "unavailable",
                                                          [TB_STATUS_DAMAGED] = "damaged log",
                                                          [TB_STATUS_DENIED] = "denied",
                                                          [TB_STATUS_PAUSED] = "paused client",
                                                          [TB_STATUS_OVER_RATE] = "over rate",
                                                          [TB_STATUS_OVER_CONCURRENCY] =
                                                              "over concurrency"};
    /* A name that is not valid could be any text. */
    tb_err_t place = {0}, sort;
    if (tb_conversation_id_valid(refusal->conversation_name))
        tb_err_set(&place, "conversation \"%.*s\"", TB_FMT(refusal->conversation_name));
    else if (tb_host_conf(host)->has_clients && refusal->client.len > 0)
        tb_err_set(&place, "client \"%.*s\"", TB_FMT(refusal->client));
    if (tb_conf_model(tb_host_conf(host), refusal->model_name))
        tb_err_set(&place, "%s%smodel \"%.*s\"", place.text, place.text[0] ? ", " : "",
                   TB_FMT(refusal->model_name));
    tb_err_set(&sort, "refused turns (%s)", statuses[refusal->status]);
    tb_host_warn(host, sort.text, "%s%sTightbeam refused a turn (%s): %s", place.text,
                 place.text[0] ? ": " : "", statuses[refusal->status], refusal->cause);
}
