/* The dispatcher gives work to LLM Jobs, and watches that they do it. It knows nothing about
 * conversations or logs: the work is a ticket, whose owner is an attempt (attempt.h).
 *
 *     WAITING ──► ASSIGNED ──► STREAMING ──► CLOSED
 *        ▲───────────┘
 *
 * A ticket waits until its model's Job polls for a turn. The Job is sent the assignment, claims it
 * by opening a result stream, and only then calls the provider. So an assignment that is not
 * claimed has cost nothing, and is given out again. That is why no turn is lost when a Job exits
 * just as work arrives. Each state has a deadline.
 *
 * A Job that misses a claim, or has no work and does not poll while tickets wait, is replaced. It
 * may only be slow, so it keeps the tickets that it is streaming, unless it then stays wholly
 * silent.
 *
 * A Job says what it is when it polls: its profile (history/relay.h). The assignment
 * names that profile. If the Job's credential directory has changed since, the Job returns the
 * assignment unsent, and it is given out again.
 *
 * A Job of the Rust original states no capacity. It gets one turn at a time, calls the provider
 * first, and claims the turn, without its id, once it has the whole answer. Its claim is recognised
 * by the connection on which it polled, and its assignment is never given out again. */
#pragma once

#include "core/list.h"
#include "history/turn.h"
#include "scheduler/scheduler.h"
#include "turn/status.h"

#define TB_ASSIGNMENTS_MAX 3 /* Of one ticket, if no Job claims it. */
/* A Job counts as hung after a missed claim and this many further claim timeouts of silence. */
#define TB_HUNG_CLAIM_TIMEOUTS 3
#define TB_PEER_SIZE 80

typedef struct tb_dispatcher tb_dispatcher_t;
typedef struct tb_ticket tb_ticket_t;

/* Becomes the scheduler's owner of LLM Jobs. */
tb_dispatcher_t *tb_dispatcher_new(tb_host_t *host, tb_scheduler_t *scheduler);
void tb_dispatcher_free(tb_dispatcher_t *dispatcher); /* No ticket or poll may be left. */
void tb_dispatcher_tick(tb_dispatcher_t *dispatcher);
/* Makes the assignments that have become possible, and lets go of retired Jobs that are done. Call
 * it at the end of an event that has submitted or closed a ticket, or has retired a Job. */
void tb_dispatcher_run(tb_dispatcher_t *dispatcher);

typedef struct {
    size_t waiting_turns, running_turns;
    size_t jobs_starting; /* Turns wait for them, and they have not called yet. */
    size_t jobs_ready, jobs_retiring;
} tb_dispatcher_stats_t;

tb_dispatcher_stats_t tb_dispatcher_stats(const tb_dispatcher_t *dispatcher,
                                          const char *model_name);

/* ---- For the Jobs' transports ---- */

/* A Job's request for a turn, as part of the transport's own object. Exactly one callback ends it.
 */
typedef struct tb_turn_poll tb_turn_poll_t;
struct tb_turn_poll {
    void (*assign)(tb_turn_poll_t *poll, const tb_assignment_t *assignment);
    void (*refuse)(tb_turn_poll_t *poll, tb_status_t status, const char *cause);
    uint32_t capacity;   /* How many turns the Job can run at once; 0 if it does not say. */
    bool is_retiring;    /* The Job wants no more turns, but another Job in its place. */
    size_t memory_limit; /* The Job's own; 0 if it does not say. */
    tb_job_profile_t profile;
    char peer[TB_PEER_SIZE]; /* The name of its connection, if connections can be told apart. */
    tb_link_t link;          /* Only the dispatcher uses it. */
};

void tb_dispatcher_poll(tb_dispatcher_t *dispatcher, tb_str_t job_id, tb_str_t model_name,
                        tb_turn_poll_t *poll);
/* Runs no callback. Accepts a poll that has ended or never began. */
void tb_turn_poll_cancel(tb_turn_poll_t *poll);

/* A Job's stream of one answer, as part of the transport's own object. */
typedef struct tb_result_stream tb_result_stream_t;
struct tb_result_stream {
    /* Ends the stream. `cause` is NULL if the stream's own last event ended it. */
    void (*close)(tb_result_stream_t *stream, const char *cause);
    /* Asks the Job to stop sending, or to go on. What is on its way may still come. */
    void (*pause)(tb_result_stream_t *stream, bool is_paused);
    tb_ticket_t *ticket; /* Set by the dispatcher while the stream is open. */
};

/* False, with no callback, if no assignment is waiting for this claim. */
bool tb_dispatcher_claim(tb_dispatcher_t *dispatcher, tb_str_t turn_id, tb_str_t peer,
                         tb_result_stream_t *stream);
void tb_result_stream_event(tb_result_stream_t *stream, const tb_event_t *event);
/* The stream broke before its last event. Does not call `close`. Accepts one that is not open. */
void tb_result_stream_lost(tb_result_stream_t *stream);

/* ---- For attempts ---- */

typedef enum {
    TB_RENDERED,
    /* The assignment assumes no profile, so the Job reads its directory and returns it unsent. */
    TB_RENDERED_PROBE,
    TB_NOT_RENDERED, /* The owner has closed the ticket, and may submit it again. */
} tb_rendering_t;

typedef struct {
    /* Asked whenever the ticket starts to wait, and before it is assigned. To refuse, the owner
     * closes the ticket and returns false. */
    bool (*may_run)(void *owner, const tb_model_t *model);
    uint32_t (*abilities)(const void *owner);  /* What the Job's profile must have. */
    size_t (*bytes_in_job)(const void *owner); /* For the request. See job_memory.h. */
    /* Fills in the assignment's system prompt, tools and messages, or its relayed request. */
    tb_rendering_t (*render)(void *owner, const tb_model_t *model, tb_pool_t *pool,
                             tb_assignment_t *assignment);
    /* An event from the Job, or an error of the dispatcher's own. Before the last event the ticket
     * is closed. No callback may free the ticket. */
    void (*event)(void *owner, const tb_event_t *event);
} tb_ticket_handlers_t;

/* All that these point to must outlast the ticket. */
typedef struct {
    const char *model_name, *conversation_name;
    const tb_ticket_handlers_t *handlers;
    void *owner;
} tb_ticket_spec_t;

/* That of the model's present Job, as it last polled. NULL if there is none, or it has not. */
const tb_job_profile_t *tb_dispatcher_profile(const tb_dispatcher_t *dispatcher,
                                              const char *model_name);

tb_ticket_t *tb_ticket_new(tb_dispatcher_t *dispatcher, const tb_ticket_spec_t *spec);
void tb_ticket_submit(tb_ticket_t *ticket);
/* Asks the Job to stop streaming, or to go on. A pause is no stall. Does nothing unless the ticket
 * is streaming. */
void tb_ticket_pause(tb_ticket_t *ticket, bool is_paused);
/* Tells how long a streaming ticket's answer is now. The Job is paused if there is no room for
 * more. */
void tb_ticket_count_answer(tb_ticket_t *ticket, size_t bytes);
/* Takes the ticket away from its Job. No handler runs afterwards. Accepts one that is closed. */
void tb_ticket_close(tb_ticket_t *ticket);
void tb_ticket_free(tb_ticket_t *ticket); /* It must be closed. */
/* False if it is certain that no request has gone to the provider. */
bool tb_ticket_may_have_been_sent(const tb_ticket_t *ticket);
