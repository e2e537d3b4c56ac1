#include "server/figures_table.h"

#define AT(field)                                                                                  \
    .offset = offsetof(tb_sample_t, field), .size = sizeof(((tb_sample_t *)NULL)->field)
#define ONLY(place, field) .series = {{.member = (place), AT(field)}}
/* The label's value is also the member's name. */
#define EACH(group, value, field)                                                                  \
    { .label_value = (value), .member = group "." value, AT(field) }

_Static_assert(TB_FAULT_KINDS == 5, "turn_errors_total needs a series for each kind");

const tb_metric_t tb_metric_table[] = {
    {"build_info", TB_GAUGE, TB_OF_BUILD, "Always 1; the label gives the version.", ONLY(NULL, up)},
    {"server_start_time_seconds", TB_GAUGE, TB_OF_SERVER,
     "When the server worker started, and its counters with it, since 1970.",
     ONLY("server_start_time_seconds", start_time)},
    {"draining", TB_GAUGE, TB_OF_SERVER, "1 once new turns are refused before an exit.",
     ONLY(NULL, draining)},
    {"worker_ready", TB_GAUGE, TB_OF_WORKER, "1 while the worker is up and configured.",
     ONLY(NULL, up)},
    {"worker_restarts_total", TB_COUNTER, TB_OF_WORKER,
     "Times that the master has started the worker again.", ONLY(NULL, restarts)},

    {"conversations_in_memory", TB_GAUGE, TB_OF_SERVER, "Conversations that are loaded.",
     ONLY("conversations.in_memory", engine.conversations)},
    {"open_turns", TB_GAUGE, TB_OF_SERVER, "Turns that have arrived and not ended.",
     ONLY("turns.open", engine.open_turns)},
    {"queued_turns", TB_GAUGE, TB_OF_SERVER, "Open turns that wait for their conversation.",
     ONLY("turns.queued", engine.queued_turns)},
    {"refusals_total", TB_COUNTER, TB_OF_SERVER, "Requests that were refused, and not logged.",
     .label = "reason",
     .series = {EACH("refusals", "invalid", engine.refused[TB_INVALID]),
                EACH("refusals", "not_found", engine.refused[TB_UNKNOWN]),
                EACH("refusals", "over_limit", engine.refused[TB_OVER_LIMIT]),
                EACH("refusals", "unavailable", engine.refused[TB_UNAVAILABLE]),
                EACH("refusals", "damaged_log", engine.refused[TB_DAMAGED])}},
    {"log_failures_total", TB_COUNTER, TB_OF_SERVER,
     "Reads and appends of a conversation's log that failed.",
     ONLY("log.failures", engine.log_failures)},

    {"waiting_turns", TB_GAUGE, TB_OF_MODEL, "Turns that wait for the model's Job.",
     ONLY("turns.waiting", model.waiting_turns)},
    {"running_turns", TB_GAUGE, TB_OF_MODEL, "Turns that the model's Jobs have been given.",
     ONLY("turns.running", model.running_turns)},
    {"turns_total", TB_COUNTER, TB_OF_MODEL, "Turns that have ended.", .label = "outcome",
     .series = {EACH("turns", "completed", account.completed), EACH("turns", "failed", failed),
                EACH("turns", "cancelled", account.cancelled)}},
    {"turn_errors_total", TB_COUNTER, TB_OF_MODEL, "Failed turns, by the kind of their error.",
     .label = "kind",
     .series = {EACH("errors", "other", account.failed[TB_FAULT_OTHER]),
                EACH("errors", "config", account.failed[TB_FAULT_CONFIG]),
                EACH("errors", "input", account.failed[TB_FAULT_INPUT]),
                EACH("errors", "too_long", account.failed[TB_FAULT_TOO_LONG]),
                EACH("errors", "thinking", account.failed[TB_FAULT_THINKING])}},
    {"first_delta_seconds", TB_HISTOGRAM, TB_OF_MODEL,
     "From a turn's arrival to the first piece of its answer.",
     ONLY("first_delta_seconds", account.first_delta)},
    {"turn_duration_seconds", TB_HISTOGRAM, TB_OF_MODEL, "From a turn's arrival to its end.",
     ONLY("turn_duration_seconds", account.duration)},

    {"input_tokens_total", TB_COUNTER, TB_OF_MODEL,
     "Prompt tokens that the provider reported, cached or not.",
     ONLY("tokens.input", account.usage.input_tokens)},
    {"cached_input_tokens_total", TB_COUNTER, TB_OF_MODEL,
     "The part of the prompt tokens that came from the provider's cache.",
     ONLY("tokens.cached_input", account.usage.cached_input_tokens)},
    {"output_tokens_total", TB_COUNTER, TB_OF_MODEL, "Answer tokens that the provider reported.",
     ONLY("tokens.output", account.usage.output_tokens)},
    {"budget_used_tokens", TB_GAUGE, TB_OF_MODEL,
     "Tokens since UTC midnight, with estimates where none were reported.",
     ONLY("budget.used_tokens", model.tokens_today)},
    {"budget_limit_tokens", TB_GAUGE, TB_OF_MODEL, "The model's daily_tokens, if it has any.",
     .zero_is_unset = true, ONLY("budget.limit_tokens", daily_tokens)},

    {"jobs", TB_GAUGE, TB_OF_MODEL, "The model's Jobs.", .label = "state",
     .series = {EACH("jobs", "starting", model.jobs_starting),
                EACH("jobs", "ready", model.jobs_ready),
                EACH("jobs", "retiring", model.jobs_retiring)}},
    {"job_starts_total", TB_COUNTER, TB_OF_MODEL, "Jobs that the launcher was asked for.",
     ONLY("jobs.starts", account.jobs_started)},
    {"job_failures_total", TB_COUNTER, TB_OF_MODEL, "Jobs that died, or could not be started.",
     ONLY("jobs.failures", account.jobs_failed)},
    {0},
};
