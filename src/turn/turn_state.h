/* What the files that implement turn.h and kind.h share: turn.c has one turn's life,
 * turn_models.c takes it from model to model, and turns.c and erasing.c have what concerns all open
 * turns. */
#pragma once

#include "core/memory_account.h"
#include "turn/erasing.h"
#include "turn/fallbacks.h"
#include "turn/kind.h"

struct tb_turns {
    tb_turns_deps_t deps;
    tb_admission_t *admission;
    tb_queues_t *queues;
    tb_totals_t *totals;
    tb_model_health_t *health;
    const tb_turn_observer_t *observer;
    void *observer_ctx;
    tb_list_t open;
    tb_list_t awaiting_place; /* See places.c. */
    uint64_t last_place;
    tb_list_t erasing;
    tb_erasure_target_t *erased; /* The latest TB_ERASED_NAMES_KEPT, or NULL before the first. */
    uint64_t erasure_count;
    uint64_t refused[TB_STATUS_COUNT];
    struct {
        tb_ms_t deadline;
        void (*emptied)(void *ctx); /* NULL until the drain begins. */
        void *ctx;
        size_t holds;
        bool is_over;
    } drain;
};

typedef enum {
    QUEUED,
    LOGGING_OPENING, /* Or a record that makes room for the turn's request. */
    RUNNING,
    LOGGING_FALLBACK,
    LOGGING_ENDING,
} tb_turn_state_t;

typedef struct {
    tb_place_request_t request; /* Its number is 0 unless the place is still to be released. */
    /* While the turn waits for the decision. */
    tb_link_t link;
    tb_holding_t provisional;
    tb_ms_t deadline;
} tb_shared_place_t;

struct tb_turn {
    tb_link_t link;
    tb_turns_t *turns;
    const tb_turn_kind_t *kind;
    void *content;
    tb_queue_place_t place;
    tb_agent_t *agent; /* NULL once it has hung up. */
    tb_memory_share_t memory;
    tb_holding_t admitted;
    tb_shared_place_t shared_place;
    const char *pause_cause; /* Set if it was cancelled because its client may not work. */

    tb_turn_state_t state;
    const tb_record_t *start; /* NULL while it is QUEUED. */
    tb_ms_t arrived;
    tb_ms_t deadline; /* For all its attempts together. TB_NEVER outside of those. */
    bool is_opening_stored, was_put_back, has_streamed, is_cancelled, is_erased;
    /* It has an append under way, or waits for its conversation to be loaded again. */
    bool waits_for_log;
    bool awaits_whole_log;       /* See tb_turn_await_whole_log. */
    uint64_t log_id;             /* Of the log that has its opening. */
    bool is_log_gone;            /* That log was erased or repaired at another replica. */
    tb_ms_t database_deadline;   /* Until when it waits for a database that is away, or 0. */
    const tb_record_t *progress; /* From when it is planned until it is stored. */
    tb_fallbacks_t fallbacks;
    tb_bill_t *early_bill; /* See tb_turn_reserve_early. The attempt takes it over. */
    tb_attempt_t *attempt;
    tb_span_t *span; /* NULL unless the turn is traced. */
    /* From an attempt's failure until that is logged. `attempt` has then ended, or is NULL. */
    const tb_record_t *fallback;
    /* Set once. It waits here for as long as the turn waits for the log. */
    const tb_record_t *ending;
};

bool tb_turn_is_agents(const tb_turn_t *turn); /* It is not one of Tightbeam's own. */
tb_ms_t tb_turn_age(const tb_turn_t *turn);
void tb_turn_end(tb_turn_t *turn, const tb_record_t *ending); /* Takes over `ending`. */
/* Ends a turn that has begun and has no ending yet, whatever its attempt is doing. */
void tb_turn_interrupt(tb_turn_t *turn, tb_record_t *ending);
void tb_turn_end_without_log(tb_turn_t *turn); /* Frees a turn whose log is gone. */
void tb_turn_drop_early_bill(tb_turn_t *turn);

/* False if the turn needs no place. Otherwise it joins its queue once it has one. */
bool tb_turn_ask_for_place(tb_turn_t *turn);
void tb_turn_release_place(tb_turn_t *turn);           /* If it has one, or has asked for one. */
void tb_turns_end_waits_for_places(tb_turns_t *turns); /* Those that are overdue. */
size_t tb_turns_awaiting_place(const tb_turns_t *turns, const char *conversation_name);

void tb_turns_check_emptied(
    tb_turns_t *turns); /* Ends a drain that has nothing left to wait for. */
