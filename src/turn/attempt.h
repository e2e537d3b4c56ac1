/* An attempt is one try to get a turn answered by one model. It checks the model's budget and the
 * client's, has the dispatcher find a Job, checks what the Job streams back, and charges what it
 * all cost. It ends with a record, and the turn decides what to do with that. */
#pragma once

#include "policy/bill.h"
#include "policy/budget.h"
#include "turn/dispatcher.h"

typedef struct tb_attempt tb_attempt_t;

/* Neither callback may free the attempt. */
typedef struct {
    /* Any event but the last. Its text is valid UTF-8, and for our own turns not empty. */
    void (*delta)(void *owner, const tb_event_t *event);
    /* Called once, unless the attempt is aborted. The owner takes over `ending` (ending.h). */
    void (*ended)(void *owner, tb_record_t *ending);
} tb_attempt_handlers_t;

/* The turn's request, which only the turn's kind can read. */
typedef struct {
    /* Fills in what the provider is to see. */
    void (*render)(void *content, tb_pool_t *pool, tb_assignment_t *assignment);
    tb_traffic_t (*measure)(const void *content); /* All but what has streamed. */
    size_t (*bytes_in_job)(const void *content);  /* About the memory that a Job needs for it. */
    /* Is shown the last event before it becomes a record, and may change it. */
    void (*review)(void *content, tb_event_t *last);
    /* Only for our own turns: the abilities that the Job must have. */
    uint32_t (*needs)(const void *content);
    void (*complete_answer)(const void *content, tb_record_t *answer); /* Optional. */
    bool is_relayed;
} tb_attempt_source_t;

/* All that these point to must outlast the attempt. */
typedef struct {
    const char *model_name, *conversation_name;
    size_t answer_max;        /* As JSON. 0 means no limit. */
    const tb_record_t *start; /* The turn's first record, which is in the log. */
    tb_bill_t *bill;          /* The attempt takes this over. */
    const tb_attempt_source_t *source;
    void *content;
    const tb_attempt_handlers_t *handlers;
    void *owner;
} tb_attempt_spec_t;

tb_attempt_t *tb_attempt_new(tb_dispatcher_t *dispatcher, tb_budgets_t *budgets,
                             const tb_attempt_spec_t *spec);
void tb_attempt_start(tb_attempt_t *attempt); /* The attempt may end before this returns. */
/* Stops an attempt that has not ended. Notes in `ending` what had streamed and what it cost. */
void tb_attempt_abort(tb_attempt_t *attempt, tb_record_t *ending);
void tb_attempt_pause(tb_attempt_t *attempt, bool is_paused); /* See tb_ticket_pause. */
void tb_attempt_free(tb_attempt_t *attempt); /* It must have ended. Accepts NULL. */
