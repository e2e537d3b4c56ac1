#include "server/stats_table.h"

#define AT(field)                                                                                  \
    .offset = offsetof(tb_sample_t, field), .size = sizeof(((tb_sample_t *)NULL)->field)
#define SERIES(...) .series = ((const tb_series_t[]){__VA_ARGS__, {0}})
#define ONLY(place, field) SERIES({.member = (place), AT(field)})
/* The label's value is also the member's name. */
#define EACH(group, value, field)                                                                  \
    { .label_value = (value), .member = group "." value, AT(field) }
/* NOLINTBEGIN(bugprone-macro-parentheses): offsetof takes no parentheses. */
#define REFUSALS(owner)                                                                            \
    SERIES(EACH("refusals", "invalid", owner.refused[TB_STATUS_INVALID]),                          \
           EACH("refusals", "not_found", owner.refused[TB_STATUS_UNKNOWN]),                        \
           EACH("refusals", "over_limit", owner.refused[TB_STATUS_OVER_LIMIT]),                    \
           EACH("refusals", "unavailable", owner.refused[TB_STATUS_UNAVAILABLE]),                  \
           EACH("refusals", "damaged_log", owner.refused[TB_STATUS_DAMAGED]),                      \
           EACH("refusals", "denied", owner.refused[TB_STATUS_DENIED]),                            \
           EACH("refusals", "paused", owner.refused[TB_STATUS_PAUSED]),                            \
           EACH("refusals", "over_rate", owner.refused[TB_STATUS_OVER_RATE]),                      \
           EACH("refusals", "over_concurrency", owner.refused[TB_STATUS_OVER_CONCURRENCY]))
/* NOLINTEND(bugprone-macro-parentheses) */

_Static_assert(TB_STATUS_COUNT == 10, "REFUSALS needs a series for each status but the first");
_Static_assert(TB_ERROR_KINDS == 5, "turn_errors_total needs a series for each kind");

const tb_metric_t tb_metric_table[] = {
    {"build_info", TB_GAUGE, TB_OF_BUILD, "Always 1; the label gives the version.", ONLY(NULL, up)},
    {"server_start_time_seconds", TB_GAUGE, TB_OF_SERVER,
     "When the server worker started, and its counters with it, since 1970.",
     ONLY("server_start_time_seconds", start_time)},
    {"draining", TB_GAUGE, TB_OF_SERVER, "1 once the instance has been told to exit.",
     ONLY(NULL, draining)},
    {"worker_ready", TB_GAUGE, TB_OF_WORKER, "1 while the worker is up and configured.",
     ONLY(NULL, up)},
    {"worker_restarts_total", TB_COUNTER, TB_OF_WORKER,
     "Times that the master has started the worker again.", ONLY(NULL, restarts)},
    {"worker_hangs_total", TB_COUNTER, TB_OF_WORKER,
     "Times that the master has killed the worker because it hung.", ONLY(NULL, hangs)},
    {"child_job_hangs_total", TB_COUNTER, TB_OF_SERVER,
     "Child Jobs that the master has killed because they hung.",
     ONLY("child_job_hangs", job_hangs)},

    {"memory_used_bytes", TB_GAUGE, TB_OF_SERVER,
     "What the server's requests, answers and histories take.",
     ONLY("memory.used_bytes", engine.memory_used)},
    {"memory_limit_bytes", TB_GAUGE, TB_OF_SERVER, "The server's max_memory_mib.",
     ONLY("memory.limit_bytes", engine.memory_limit)},
    {"http_connections", TB_GAUGE, TB_OF_SERVER, "Open connections to the HTTP API.",
     ONLY("http.connections", http_connections)},
    {"conversations_in_memory", TB_GAUGE, TB_OF_SERVER, "Conversations that are loaded.",
     ONLY("conversations.in_memory", engine.conversations.in_memory)},
    {"open_turns", TB_GAUGE, TB_OF_SERVER, "Turns that have arrived and not ended.",
     ONLY("turns.open", engine.turns.open)},
    {"queued_turns", TB_GAUGE, TB_OF_SERVER, "Open turns that wait for their conversation.",
     ONLY("turns.queued", engine.turns.queued)},
    {"refusals_total", TB_COUNTER, TB_OF_SERVER, "Requests that were refused, and not logged.",
     .label = "reason", REFUSALS(engine.turns)},
    {"bad_tokens_total", TB_COUNTER, TB_OF_SERVER, "Requests whose token was missing or wrong.",
     ONLY("bad_tokens", bad_tokens)},
    {"log_failures_total", TB_COUNTER, TB_OF_SERVER,
     "Reads and appends of a conversation's log that failed.",
     ONLY("log.failures", engine.conversations.log_failures)},
    {"process_log_dropped_lines_total", TB_COUNTER, TB_OF_SERVER,
     "Lines that standard error did not take, from the master and all its children.",
     ONLY("process_log.dropped_lines", dropped_log_lines)},
    {"spans_total", TB_COUNTER, TB_OF_SERVER, "Spans that the collector took, or that were lost.",
     .label = "outcome",
     SERIES(EACH("spans", "exported", spans.exported), EACH("spans", "dropped", spans.dropped))},

    {"waiting_turns", TB_GAUGE, TB_OF_MODEL, "Turns that wait for the model's Job.",
     ONLY("turns.waiting", model.now.waiting_turns)},
    {"running_turns", TB_GAUGE, TB_OF_MODEL, "Turns that the model's Jobs have been given.",
     ONLY("turns.running", model.now.running_turns)},
    {"turns_total", TB_COUNTER, TB_OF_MODEL, "Turns that have ended.", .label = "outcome",
     SERIES(EACH("turns", "completed", model.turns.completed),
            EACH("turns", "failed", model.turns.failed),
            EACH("turns", "cancelled", model.turns.cancelled))},
    {"turn_errors_total", TB_COUNTER, TB_OF_MODEL, "Failed turns, by the kind of their error.",
     .label = "kind",
     SERIES(EACH("errors", "other", model.turns.failed_by_kind[TB_ERROR_OTHER]),
            EACH("errors", "config", model.turns.failed_by_kind[TB_ERROR_CONFIG]),
            EACH("errors", "input", model.turns.failed_by_kind[TB_ERROR_INPUT]),
            EACH("errors", "too_long", model.turns.failed_by_kind[TB_ERROR_TOO_LONG]),
            EACH("errors", "thinking", model.turns.failed_by_kind[TB_ERROR_THINKING]))},
    {"fallbacks_total", TB_COUNTER, TB_OF_MODEL,
     "Turns that went on to another model, because this one failed or was skipped.",
     ONLY("fallbacks", model.turns.fallbacks)},
    {"first_delta_seconds", TB_HISTOGRAM, TB_OF_MODEL,
     "From a turn's arrival to the first piece of its answer.",
     ONLY("first_delta_seconds", model.turns.first_delta)},
    {"turn_duration_seconds", TB_HISTOGRAM, TB_OF_MODEL, "From a turn's arrival to its end.",
     ONLY("turn_duration_seconds", model.turns.duration)},

    {"input_tokens_total", TB_COUNTER, TB_OF_MODEL,
     "Prompt tokens that the provider reported, cached or not.",
     ONLY("tokens.input", model.turns.usage.input_tokens)},
    {"cached_input_tokens_total", TB_COUNTER, TB_OF_MODEL,
     "The part of the prompt tokens that came from the provider's cache.",
     ONLY("tokens.cached_input", model.turns.usage.cached_input_tokens)},
    {"output_tokens_total", TB_COUNTER, TB_OF_MODEL, "Answer tokens that the provider reported.",
     ONLY("tokens.output", model.turns.usage.output_tokens)},
    {"cache_write_input_tokens_total", TB_COUNTER, TB_OF_MODEL,
     "The part of the prompt tokens that was written to the provider's cache.",
     ONLY("token_details.cache_write_input", model.turns.usage.cache_write_input_tokens)},
    {"reasoning_tokens_total", TB_COUNTER, TB_OF_MODEL,
     "The part of the answer tokens that was reasoning.",
     ONLY("token_details.reasoning", model.turns.usage.reasoning_tokens)},
    {"budget_used_tokens", TB_GAUGE, TB_OF_MODEL,
     "Tokens since UTC midnight, with estimates where none were reported.",
     ONLY("budget.used_tokens", model.tokens_today)},
    {"budget_limit_tokens", TB_GAUGE, TB_OF_MODEL, "The model's daily_tokens, if it has any.",
     .zero_is_unset = true, ONLY("budget.limit_tokens", daily_tokens)},

    {"jobs", TB_GAUGE, TB_OF_MODEL, "The model's Jobs.", .label = "state",
     SERIES(EACH("jobs", "starting", model.now.jobs_starting),
            EACH("jobs", "ready", model.now.jobs_ready),
            EACH("jobs", "retiring", model.now.jobs_retiring))},
    {"job_starts_total", TB_COUNTER, TB_OF_MODEL, "Jobs that the launcher was asked for.",
     ONLY("jobs.starts", model.jobs.starts)},
    {"job_failures_total", TB_COUNTER, TB_OF_MODEL, "Jobs that died, or could not be started.",
     ONLY("jobs.failures", model.jobs.failures)},

    {"channel_online", TB_GAUGE, TB_OF_CHANNEL, "1 while its Job is connected to the platform.",
     ONLY("online", channel.online)},
    {"channel_waiting_messages", TB_GAUGE, TB_OF_CHANNEL,
     "Messages that the agent has not finished.",
     ONLY("messages.waiting", channel.waiting_messages)},
    {"channel_messages_total", TB_COUNTER, TB_OF_CHANNEL, "People's messages, less repeats.",
     .label = "outcome",
     SERIES(EACH("messages", "accepted", channel.totals.accepted),
            EACH("messages", "ignored", channel.totals.ignored),
            EACH("messages", "refused", channel.totals.refused))},
    {"channel_unsent_replies", TB_GAUGE, TB_OF_CHANNEL, "Replies that wait to be posted.",
     ONLY("replies.unsent", channel.unsent_replies)},
    {"channel_replies_total", TB_COUNTER, TB_OF_CHANNEL, "Replies that its Job is done with.",
     .label = "outcome",
     SERIES(EACH("replies", "posted", channel.totals.posted),
            EACH("replies", "failed", channel.totals.unpostable))},

    {"client_paused", TB_GAUGE, TB_OF_CLIENT, "1 while the client is paused.",
     ONLY("paused", paused)},
    {"client_open_turns", TB_GAUGE, TB_OF_CLIENT,
     "The client's turns that have arrived and not ended.", ONLY("turns.open", client.open)},
    {"client_turns_total", TB_COUNTER, TB_OF_CLIENT, "The client's turns that have ended.",
     .label = "outcome",
     SERIES(EACH("turns", "completed", client.totals.completed),
            EACH("turns", "failed", client.totals.failed),
            EACH("turns", "cancelled", client.totals.cancelled))},
    {"client_refusals_total", TB_COUNTER, TB_OF_CLIENT,
     "The client's requests that were refused, and not logged.", .label = "reason",
     REFUSALS(client.totals)},
    {"client_spent_usd", TB_GAUGE, TB_OF_CLIENT,
     "What the client has spent in this UTC day or month.", .label = "period", .is_money = true,
     SERIES(EACH("spent_usd", "day", spending.today.cost),
            EACH("spent_usd", "month", spending.this_month.cost))},
    {"client_budget_usd", TB_GAUGE, TB_OF_CLIENT,
     "The client's daily_usd and monthly_usd, if it has them.", .label = "period", .is_money = true,
     SERIES(EACH("budget_usd", "day", daily_usd), EACH("budget_usd", "month", monthly_usd))},
    {"client_reserved_usd", TB_GAUGE, TB_OF_CLIENT, "What the client's open turns have reserved.",
     .is_money = true, ONLY("reserved_usd", spending.reserved.cost)},
    {"client_budget_used_tokens", TB_GAUGE, TB_OF_CLIENT, "The client's tokens since UTC midnight.",
     ONLY("budget.used_tokens", spending.today.tokens)},
    {"client_budget_limit_tokens", TB_GAUGE, TB_OF_CLIENT,
     "The client's daily_tokens, if it has any.", ONLY("budget.limit_tokens", client_daily_tokens)},
    {0},
};
