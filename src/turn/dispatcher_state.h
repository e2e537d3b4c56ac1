/* What the files that implement dispatcher.h share: ticket.c has a ticket's life, dispatcher.c
 * gives tickets to Jobs that poll, result_stream.c takes a Job's answer, and deadlines.c acts when
 * a Job is late. */
#pragma once

#include "conf/launcher_traits.h"
#include "core/shares.h"
#include "turn/dispatcher.h"
#include "turn/job_memory.h"

#define ROOM_POLL 20 /* No event tells that memory has been freed. */

struct tb_dispatcher {
    tb_host_t *host;
    tb_scheduler_t *scheduler;
    tb_list_t jobs;
    tb_list_t tickets;   /* All of them, closed ones too. */
    tb_list_t unclaimed; /* Those that are ASSIGNED. */
    tb_jobs_memory_t memory;
};

typedef enum {
    CLAIMS_FIRST, /* The Job claims by id, and then calls the provider. */
    CLAIMS_LAST,  /* The original's Job calls the provider, and then claims by its connection. */
} claim_order_t;

/* The work of one LLM Job. */
typedef struct {
    tb_link_t link;
    tb_dispatcher_t *dispatcher;
    tb_job_t *scheduled; /* Held until the Job has retired and has no work left. */
    tb_model_t model;    /* A copy, because the Job may finish its work after a reload. */
    tb_list_t waiting;   /* Tickets. */
    tb_list_t polls;
    tb_job_profile_t profile; /* The latest that it has told. */
    claim_order_t claim_order;
    size_t running, capacity;
    tb_job_memory_t memory;
    tb_shares_t waiting_by_client, running_by_client; /* Empty without `clients`. */
    tb_ms_t last_busy;     /* When it last got or ended a ticket, or 0. */
    tb_ms_t poll_deadline; /* TB_NEVER unless tickets wait while it neither works nor polls. */
    tb_ms_t hung_deadline; /* TB_NEVER unless it has been silent since it missed a claim. */
} tb_llm_job_t;

typedef enum { WAITING, ASSIGNED, STREAMING, CLOSED } state_t;

struct tb_ticket {
    tb_link_t link;
    tb_link_t queue_link; /* In its Job's `waiting`, or in `unclaimed`. */
    tb_holding_t holding; /* In one of its Job's two counts by client. */
    tb_dispatcher_t *dispatcher;
    const char *model_name, *conversation_name;
    const tb_ticket_handlers_t *handlers;
    void *owner;

    state_t state;
    tb_ms_t deadline;  /* For leaving this state; while STREAMING, for the next event. */
    tb_llm_job_t *job; /* NULL once it is closed. */
    tb_result_stream_t *stream;
    unsigned missed_claims;
    bool may_have_been_sent, has_streamed;
    bool is_paused, owner_wants_pause, awaits_room; /* The first is for either of the others. */
    tb_turn_memory_t memory;

    /* Of the latest assignment. */
    tb_id_t id;
    tb_job_profile_t assumed;
    claim_order_t claim_order;
    char peer[TB_PEER_SIZE]; /* For CLAIMS_LAST. */
};

#define JOB_OF(each) TB_OWNER(each, tb_llm_job_t, link)
#define QUEUED_TICKET(each) TB_OWNER(each, tb_ticket_t, queue_link)

const tb_conf_t *tb_dispatcher_conf(const tb_dispatcher_t *dispatcher);
const tb_launcher_traits_t *tb_dispatcher_launcher(const tb_dispatcher_t *dispatcher);
void tb_ticket_set_deadline(tb_ticket_t *ticket, tb_ms_t wait);
tb_ms_t tb_ticket_stall_limit(const tb_ticket_t *ticket);
tb_str_t tb_ticket_client(const tb_ticket_t *ticket);
/* Returns the stream, or NULL if the ticket had none. */
tb_result_stream_t *tb_ticket_detach_stream(tb_ticket_t *ticket);
TB_PRINTF(4)
void tb_ticket_fail(tb_ticket_t *ticket, int32_t code, tb_error_kind_t kind, const char *format,
                    ...);
void tb_ticket_resubmit(tb_ticket_t *ticket);
bool tb_ticket_can_be_reassigned(const tb_ticket_t *ticket);
void tb_ticket_handle_missed_claim(tb_ticket_t *ticket);
/* A poll that may be given a ticket now, or NULL. */
tb_turn_poll_t *tb_llm_job_free_poll(const tb_llm_job_t *job);
void tb_ticket_check_room(tb_ticket_t *ticket);
void tb_ticket_fail_for_hung_job(tb_ticket_t *ticket);
