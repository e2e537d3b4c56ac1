/* What a conversation has learned from its providers' refusals. For each model that has refused a
 * request it keeps the cutbacks that last, and the state of the trials (recovery.h). The router's
 * turns count as those of another model, since their prompt is another.
 *
 * A refusal of a turn with options may be about those options. It counts while the agent keeps
 * them, and is taken back when the agent changes them before any answer has come.
 *
 * Before a turn's request goes out, tb_refusals_plan turns the trial that is due into a `cutback`
 * record, which says exactly what is left out. Only that record, once it is logged, changes the
 * request. So the log alone says what was sent, and a restart changes nothing. */
#pragma once

#include "conversation/view.h"
#include "conversation/window.h"

typedef struct tb_refusals tb_refusals_t;

tb_refusals_t *tb_refusals_new(void);
void tb_refusals_free(tb_refusals_t *refusals);
void tb_refusals_clear(tb_refusals_t *refusals);
size_t tb_refusals_bytes(const tb_refusals_t *refusals);

/* ---- What the log says. All but the first are about the latest turn. ---- */

void tb_refusals_begin_turn(tb_refusals_t *refusals, const tb_record_t *start);
void tb_refusals_apply_cutback(tb_refusals_t *refusals, const tb_view_source_t *source,
                               const tb_cutback_plan_t *plan);
/* For a `failed` or `cancelled` record. `context_tokens` is the size of the model's context if this
 * failure has shown it, else 0. */
void tb_refusals_note_failure(tb_refusals_t *refusals, const tb_view_source_t *source,
                              const tb_record_t *ending, uint64_t context_tokens);
/* Before the answer joins the source. Returns the number of the entry at which the model's window
 * now starts for good, or 0 if it has not moved. */
uint64_t tb_refusals_note_answer(tb_refusals_t *refusals, const tb_view_source_t *source);

/* ---- The latest turn's request ---- */

/* Returns false if the request needs no `cutback` record, or has one. `room` is as the model's
 * settings have it. */
bool tb_refusals_plan(const tb_refusals_t *refusals, const tb_view_source_t *source,
                      const tb_window_room_t *room, tb_cutback_plan_t *plan);
tb_view_t tb_refusals_view(const tb_refusals_t *refusals, const tb_view_source_t *source,
                           tb_pool_t *pool);
bool tb_refusals_knows_model(const tb_refusals_t *refusals); /* It has refused a request. */
/* Whether a refusal of the request's content or length can be blamed on the new messages. */
bool tb_refusals_may_blame_submission(const tb_refusals_t *refusals,
                                      const tb_view_source_t *source);
/* After a failure: whether the next request is one that has not been refused yet. */
bool tb_refusals_is_worth_retrying(const tb_refusals_t *refusals);
