/* Recovery by trial: which cutbacks (history/cutback.h) to try after a provider has refused a
 * request. A conversation has one such state machine for each model. It never reads an error's
 * words, only whether each request was answered or refused.
 *
 *          refused                answered with cutbacks
 *   WHOLE ─────────► SEARCHING ─────────────────────────► NARROWING
 *     ▲                  ▲     the working set is refused    │
 *     │                  └───────────────────────────────────┤
 *     └──────────────────────────────────────────────────────┘
 *       answered, and nothing is left to put back: the cutbacks of that request last
 *
 * Searching. Each refusal moves one step down a list: a plainer request, no images or PDFs, half of
 * the window, the smallest window, no unanswered messages, and at last all of these at once. If
 * even that bare request is refused, the cause is an outage or the newest message. Later turns then
 * go without the earlier unanswered messages only. Whatever else happens, six failures in a row are
 * followed by the bare request, so none that the provider would take is missed for longer.
 *
 * Narrowing. An answer proves little, since an outage may just have ended. So its cutbacks become
 * the "working set", and the next turn is sent whole. If that is answered, nothing lasts. If not,
 * the parts of the working set are put back one by one, the answered history first, and each answer
 * makes the set smaller; the smallest window gives way to a half or an eighth, if that is answered.
 * What remains lasts, but only once it is answered together with the messages that were refused
 * without it. So a bad new message never counts against the history.
 *
 * A known wording is a short cut: the Job names the cutback that it calls for, which lasts from the
 * next answer on. If that does not help, the search goes on as usual. */
#pragma once

#include "history/cutback.h"

#include <stdbool.h>

/* What an error says about the request. */
typedef enum {
    TB_NO_REFUSAL,       /* Nothing: a bad key, an overloaded server, our own error. */
    TB_POSSIBLE_REFUSAL, /* It usually has another cause, so the first two in a row move nothing. */
    TB_MODEL_SLIP,       /* The same, for a bad answer of the model, which a retry often mends. */
    TB_CLEAR_REFUSAL,
    TB_CONTENT_REFUSAL, /* The new messages were the cause, and have been removed. */
} tb_refusal_weight_t;

/* Starts as {0}, which is WHOLE. */
typedef struct {
    tb_cutbacks_t next;     /* To try on the next turn. */
    tb_cutbacks_t known;    /* Called for by a known wording. */
    bool spares_submission; /* TB_NO_UNANSWERED does not cover the messages that a turn retries. */
    bool is_worth_retrying; /* The next request is one that has not been refused yet. */

    tb_cutbacks_t working; /* Not 0 while narrowing. */
    unsigned step;         /* The position in the list for searching, or that for narrowing. */
    unsigned failures;     /* In a row. */
    unsigned failures_before_bare; /* How many of those came before the last bare request. */
    bool follows_content_refusals;
} tb_recovery_t;

/* `useful` has the cutbacks that would change the request. */
void tb_recovery_refused(tb_recovery_t *recovery, tb_refusal_weight_t weight, tb_cutbacks_t useful);
/* The same for a known wording. `remedy` is 0 if the caller changes the request by other means. */
void tb_recovery_refused_for(tb_recovery_t *recovery, tb_cutbacks_t remedy);
/* `trial` has the cutbacks that the answered request had for that turn only. */
void tb_recovery_answered(tb_recovery_t *recovery, tb_cutbacks_t trial);
/* Whether an answer to a request with these cutbacks would show that they are needed. */
bool tb_recovery_would_prove(const tb_recovery_t *recovery, tb_cutbacks_t cutbacks);
/* Whether the next request has earlier messages that may be the cause of a run of content refusals.
 * Another such refusal then says nothing about the new messages. */
bool tb_recovery_suspects_earlier(const tb_recovery_t *recovery, bool is_retry);
