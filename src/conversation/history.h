/* A conversation's history: the messages, system prompt, tools and model that its log adds up to.
 *
 * Retries. A submission is a turn that brings messages, together with the later turns that bring
 * none and so retry it. It ends when it is answered or dropped. A failed turn leaves its messages
 * in the history. If an agent sends the same messages again, tb_history_has_messages recognises
 * them, and they are not logged twice.
 *
 * Refused content. When a provider says that it refuses the content of the new messages, a
 * `dropped` record removes the latest submission, and restores the prompt and the window from
 * before it. A note takes its place (note.h). No other refusal removes anything: it only changes
 * what that one model is sent (refusals.h).
 *
 * The window. It moves when the history outgrows a model's stated context (window.h). Messages
 * before it stay in memory until the next answer, because it moves back if the submission is
 * dropped.
 *
 * Cancelled tasks. A turn of our own gives each open call a result, and its `cancelled` record
 * leaves a note for the model. An agent that missed the cancel will still bring its results for
 * those calls. They are recognised, also after a reset, so that the task does not go on.
 *
 * The router. A turn of the agent "router" picks who speaks next. Its messages join the history,
 * but its prompt, model and window last for that turn only, and its answer is in a log of its own.
 */
#pragma once

#include "conf/catalog.h"
#include "conversation/estimate.h"
#include "conversation/outcomes.h"
#include "core/map.h"
#include "history/turn.h"

typedef struct tb_history tb_history_t;

tb_history_t *tb_history_new(void);
void tb_history_free(tb_history_t *history);

/* ---- Changing it. The record must be on disk. ---- */

void tb_history_apply(tb_history_t *history, const tb_record_t *record);
void tb_history_apply_router_record(tb_history_t *history, const tb_record_t *record);

/* ---- What it holds ---- */

bool tb_history_is_empty(const tb_history_t *history); /* It has no message but notes. */
uint64_t tb_history_last_turn(const tb_history_t *history);
uint64_t tb_history_last_routed_turn(const tb_history_t *history); /* That the router answered. */
/* The `turn` record of the latest turn whose messages are all in the log, or NULL. */
const tb_record_t *tb_history_latest_start(const tb_history_t *history);
/* The model for a turn that names none. Empty if no agent's turn has had a model yet. */
tb_str_t tb_history_model(const tb_history_t *history);
/* The system prompt and tools that agents have set. The router's are not among them. */
tb_prompt_records_t tb_history_agents_prompt(const tb_history_t *history);
/* What became of the request with this id, or NULL. */
const tb_outcome_t *tb_history_outcome(const tb_history_t *history, tb_str_t request_id);
/* True if an earlier, unanswered turn has left exactly these messages in the history. That turn is
 * the one with the request id of `start`, or the latest submission if `start` has no id. It may
 * have left further tool results, because the sidecar adds those of remote tools. */
bool tb_history_has_messages(const tb_history_t *history, const tb_record_t *start,
                             const tb_records_t *messages);
/* Adds the ids of the tool calls that have no result. The ids are borrowed from the history. */
void tb_history_open_calls(const tb_history_t *history, tb_map_t *ids);
/* Whether the messages are results, and one is for a call that a cancel has closed. */
bool tb_history_continues_cancelled_task(const tb_history_t *history, const tb_records_t *messages);
/* Adds a result that says "cancelled" for each call of the last answer that has none. */
void tb_history_plan_cancel(const tb_history_t *history, tb_records_t *results);
/* About how much memory it takes: in all, and for the messages after the last answer. */
size_t tb_history_bytes(const tb_history_t *history);
size_t tb_history_unanswered_bytes(const tb_history_t *history);

/* ---- The latest turn's request to its model ---- */

/* A record that moves the window or cuts the request back, which the caller logs and frees, before
 * it asks again. NULL once the request can be sent. */
const tb_record_t *tb_history_plan_request(const tb_history_t *history, const tb_model_t *model);
/* The kind that a Job's error has for this request. It is TB_ERROR_INPUT only if the submission is
 * to blame: for its content, or because the window holds nothing else and is still too long. */
tb_error_kind_t tb_history_judge_refusal(const tb_history_t *history, const tb_turn_error_t *error);
/* The `dropped` record to log with such an error. */
const tb_record_t *tb_history_plan_drop(const tb_history_t *history, tb_drop_reason_t reason);
/* Once a failure is logged: whether a retry would be a request that has not been refused yet. */
bool tb_history_is_worth_retrying(const tb_history_t *history);
/* Whether the request has a PDF among the messages of the submission. */
bool tb_history_sends_new_pdfs(const tb_history_t *history);
/* See render.h. */
void tb_history_render(const tb_history_t *history, tb_pool_t *pool, tb_assignment_t *out);
/* The estimated size of the prompt and the window. */
size_t tb_history_request_size(const tb_history_t *history);
tb_token_ratio_t tb_history_token_ratio(const tb_history_t *history);
