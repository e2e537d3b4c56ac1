#include "turn/dispatcher.h"

#include "conf/launcher_traits.h"
#include "core/shares.h"
#include "core/utf8.h"
#include "history/layout.h"
#include "turn/job_memory.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

/* The Job watches the provider too, and can say more about a stall, so it gets to speak first. */
#define STALL_MARGIN (5 * TB_SECOND)
#define ROOM_POLL 20             /* No event tells that memory has been freed. */
#define CREDENTIAL_ERROR_MAX 400 /* Leaves room for the hint that is added. */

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
} llm_job_t;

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
    tb_ms_t deadline; /* For leaving this state; while STREAMING, for the next event. */
    llm_job_t *job;   /* NULL once it is closed. */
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

#define JOB_OF(each) TB_OWNER(each, llm_job_t, link)
#define QUEUED_TICKET(each) TB_OWNER(each, tb_ticket_t, queue_link)

static const tb_conf_t *conf_of(const tb_dispatcher_t *dispatcher) {
    return tb_host_conf(dispatcher->host);
}

static const tb_launcher_traits_t *launcher_of(const tb_dispatcher_t *dispatcher) {
    return tb_launcher_traits(conf_of(dispatcher));
}

/* ---- Tickets ---- */

static void set_deadline(tb_ticket_t *ticket, tb_ms_t wait) {
    ticket->deadline = tb_host_deadline_in(ticket->dispatcher->host, wait);
}

static tb_ms_t stall_limit(const tb_ticket_t *ticket) {
    return ticket->job->model.stall_timeout + STALL_MARGIN;
}

static tb_str_t client_of(const tb_ticket_t *ticket) {
    return tb_conversation_id_client(tb_str(ticket->conversation_name));
}

/* Returns the stream, or NULL if the ticket had none. */
static tb_result_stream_t *detach_stream(tb_ticket_t *ticket) {
    tb_result_stream_t *stream = ticket->stream;
    if (stream)
        stream->ticket = NULL;
    ticket->stream = NULL;
    return stream;
}

void tb_ticket_close(tb_ticket_t *ticket) {
    if (ticket->state == ASSIGNED || ticket->state == STREAMING) {
        ticket->job->running--;
        ticket->job->last_busy = tb_host_now(ticket->dispatcher->host);
    }
    tb_list_remove(&ticket->queue_link);
    tb_holding_drop(&ticket->holding);
    tb_turn_memory_release(&ticket->memory);
    ticket->awaits_room = false;
    ticket->state = CLOSED;
    ticket->job = NULL;
    ticket->deadline = TB_NEVER;
    tb_result_stream_t *stream = detach_stream(ticket);
    if (stream)
        stream->close(stream, "the turn has ended; drop the provider's call");
}

static void end_with_error(tb_ticket_t *ticket, tb_turn_error_t error) {
    tb_ticket_close(ticket);
    ticket->handlers->event(ticket->owner, &(tb_event_t){TB_EVENT_ERROR, .error = error});
}

TB_PRINTF(4)
static void fail(tb_ticket_t *ticket, int32_t code, tb_error_kind_t kind, const char *format, ...) {
    tb_err_t cause;
    va_list args;
    va_start(args, format);
    vsnprintf(cause.text, sizeof cause.text, format, args);
    va_end(args);
    end_with_error(ticket, tb_own_error(code, kind, cause.text));
}

void tb_ticket_submit(tb_ticket_t *ticket) {
    tb_dispatcher_t *dispatcher = ticket->dispatcher;
    const tb_model_t *model = tb_conf_model(conf_of(dispatcher), tb_str(ticket->model_name));
    if (!model) {
        fail(ticket, 503, TB_ERROR_CONFIG,
             "model \"%s\" was removed before this turn could run; name another",
             ticket->model_name);
        return;
    }
    if (!tb_launch_is_usable(&model->launch)) {
        fail(ticket, 500, TB_ERROR_CONFIG, "%s \"%s\" cannot be used: %s",
             launcher_of(dispatcher)->model_noun, model->name, model->launch.error);
        return;
    }
    if (!ticket->handlers->may_run(ticket->owner, model))
        return;
    ticket->state = WAITING;
    ticket->memory.request = ticket->handlers->bytes_in_job(ticket->owner);
    ticket->job = tb_job_data(tb_scheduler_need(dispatcher->scheduler, TB_JOB_LLM, model->name));
    if (ticket->missed_claims > 0)
        tb_list_prepend(&ticket->job->waiting, &ticket->queue_link);
    else
        tb_list_append(&ticket->job->waiting, &ticket->queue_link);
    if (conf_of(dispatcher)->has_clients)
        tb_holding_set(&ticket->holding, &ticket->job->waiting_by_client, client_of(ticket), 1);
    set_deadline(ticket, conf_of(dispatcher)->turns.start_timeout);
}

static void resubmit(tb_ticket_t *ticket) {
    tb_ticket_close(ticket);
    tb_ticket_submit(ticket);
}

static bool can_be_reassigned(const tb_ticket_t *ticket) {
    return ticket->state == ASSIGNED && ticket->claim_order == CLAIMS_FIRST;
}

static void handle_missed_claim(tb_ticket_t *ticket) {
    tb_log(TB_INFO, "conversation \"%s\": the Job of model \"%s\" did not claim its turn",
           ticket->conversation_name, ticket->model_name);
    if (++ticket->missed_claims < TB_ASSIGNMENTS_MAX)
        resubmit(ticket);
    else
        fail(ticket, 502, TB_ERROR_OTHER,
             "the Job of model \"%s\" was given this turn %d times and never began it; see that "
             "Job's log",
             ticket->model_name, TB_ASSIGNMENTS_MAX);
}

tb_ticket_t *tb_ticket_new(tb_dispatcher_t *dispatcher, const tb_ticket_spec_t *spec) {
    tb_ticket_t *ticket = tb_alloc(sizeof *ticket);
    *ticket = (tb_ticket_t){.dispatcher = dispatcher,
                            .model_name = spec->model_name,
                            .conversation_name = spec->conversation_name,
                            .handlers = spec->handlers,
                            .owner = spec->owner,
                            .state = CLOSED,
                            .deadline = TB_NEVER};
    tb_list_append(&dispatcher->tickets, &ticket->link);
    return ticket;
}

void tb_ticket_free(tb_ticket_t *ticket) {
    tb_list_remove(&ticket->link);
    free(ticket);
}

bool tb_ticket_may_have_been_sent(const tb_ticket_t *ticket) {
    return ticket->may_have_been_sent;
}

/* ---- Polls and assignments ---- */

/* Without a name for its connection, a Job can claim only by id, whatever else it does. */
static claim_order_t claim_order_of(const tb_turn_poll_t *poll) {
    return poll->capacity == 0 && strlen(poll->peer) > 0 ? CLAIMS_LAST : CLAIMS_FIRST;
}

/* The original's Job runs one turn at a time. If it polls again before it has claimed its turn, it
 * has given that turn up, and no answer will come. */
static void fail_abandoned_tickets(tb_dispatcher_t *dispatcher, tb_str_t job_id, const char *peer) {
    TB_LIST_EACH (link, &dispatcher->unclaimed) {
        tb_ticket_t *ticket = QUEUED_TICKET(link);
        if (ticket->claim_order == CLAIMS_LAST && strcmp(ticket->peer, peer) == 0 &&
            tb_secret_eq(job_id, tb_str(tb_job_get_ref(ticket->job->scheduled)->id)))
            fail(ticket, 502, TB_ERROR_OTHER,
                 "the Job of model \"%s\" asked for another turn without answering this one; see "
                 "that Job's log, and retry the turn",
                 ticket->model_name);
    }
}

/* Also for a Job that has retired, and whose poll is therefore refused. */
static void note_sign_of_life(tb_dispatcher_t *dispatcher, tb_str_t job_id) {
    TB_LIST_EACH (link, &dispatcher->jobs) {
        llm_job_t *job = JOB_OF(link);
        if (job->hung_deadline != TB_NEVER &&
            tb_secret_eq(job_id, tb_str(tb_job_get_ref(job->scheduled)->id)))
            job->hung_deadline = TB_NEVER;
    }
}

void tb_dispatcher_poll(tb_dispatcher_t *dispatcher, tb_str_t job_id, tb_str_t model_name,
                        tb_turn_poll_t *poll) {
    if (tb_scheduler_awaits_adoption(dispatcher->scheduler)) {
        poll->refuse(poll, TB_STATUS_UNAVAILABLE, TB_STARTING_TEXT);
        return;
    }
    note_sign_of_life(dispatcher, job_id);
    if (claim_order_of(poll) == CLAIMS_LAST)
        fail_abandoned_tickets(dispatcher, job_id, poll->peer);
    tb_job_t *scheduled =
        tb_scheduler_authenticate(dispatcher->scheduler, TB_JOB_LLM, model_name, job_id);
    if (scheduled) {
        llm_job_t *job = tb_job_data(scheduled);
        tb_job_called(scheduled);
        job->capacity = poll->capacity ? poll->capacity : 1;
        job->claim_order = claim_order_of(poll);
        job->profile = poll->profile;
        job->memory.limit = poll->memory_limit;
        tb_list_append(&job->polls, &poll->link);
        if (poll->is_retiring)
            tb_job_retire(scheduled);
    } else {
        poll->refuse(poll, TB_STATUS_DENIED, "no Job with this id is wanted for this model");
    }
    tb_dispatcher_run(dispatcher);
}

void tb_turn_poll_cancel(tb_turn_poll_t *poll) {
    tb_list_remove(&poll->link);
}

/* A poll that may be given a ticket now, or NULL. */
static tb_turn_poll_t *find_free_poll(const llm_job_t *job) {
    if (job->running >= job->model.concurrency)
        return NULL;
    TB_LIST_EACH (link, &job->polls) {
        tb_turn_poll_t *poll = TB_OWNER(link, tb_turn_poll_t, link);
        if (poll->capacity > 0 || job->running == 0)
            return poll;
    }
    return NULL;
}

const tb_job_profile_t *tb_dispatcher_profile(const tb_dispatcher_t *dispatcher,
                                              const char *model_name) {
    TB_LIST_EACH (link, &dispatcher->jobs) {
        const llm_job_t *job = JOB_OF(link);
        if (job->profile.provider[0] && !tb_job_is_retiring(job->scheduled) &&
            strcmp(job->model.name, model_name) == 0)
            return &job->profile;
    }
    return NULL;
}

static void fail_for_old_job(tb_ticket_t *ticket, uint32_t missing) {
    const char *task = missing & TB_ABILITY_RELAY     ? "serve the HTTP API"
                       : missing & TB_ABILITY_OPTIONS ? "apply a turn's options"
                       : missing & TB_ABILITY_PDFS    ? "send a PDF"
                                                      : "keep to a client's budget";
    const tb_conf_t *conf = conf_of(ticket->dispatcher);
    const char *own_image = ticket->job->model.launch.image;
    const char *image = own_image[0] ? own_image : conf->kubernetes.llm_job_image;
    fail(ticket, TB_UNSUPPORTED_CODE, TB_ERROR_OTHER,
         "the Job of model \"%s\" is too old to %s; replace its image%s%s with "
         "that of this version",
         ticket->model_name, task, image[0] ? " " : "", image);
}

static void mark_assigned(tb_ticket_t *ticket, const tb_turn_poll_t *poll) {
    tb_dispatcher_t *dispatcher = ticket->dispatcher;
    ticket->state = ASSIGNED;
    ticket->assumed = poll->profile;
    ticket->id = tb_host_new_id(dispatcher->host);
    ticket->job->running++;
    tb_turn_memory_take(&ticket->memory, &ticket->job->memory, client_of(ticket));
    tb_holding_serve(&ticket->holding, &ticket->job->running_by_client);
    ticket->job->last_busy = tb_host_now(dispatcher->host);
    tb_list_remove(&ticket->queue_link);
    tb_list_append(&dispatcher->unclaimed, &ticket->queue_link);
    ticket->claim_order = claim_order_of(poll);
    if (ticket->claim_order == CLAIMS_LAST) {
        memcpy(ticket->peer, poll->peer, sizeof ticket->peer);
        ticket->may_have_been_sent = true;
        set_deadline(ticket, stall_limit(ticket));
    } else {
        set_deadline(ticket, conf_of(dispatcher)->turns.claim_timeout);
    }
}

static void assign(tb_ticket_t *ticket, tb_turn_poll_t *poll) {
    static const tb_job_profile_t no_profile = {.abilities = TB_ABILITY_BUDGET};
    const tb_model_t *model = &ticket->job->model;
    if (!ticket->handlers->may_run(ticket->owner, model))
        return;
    const uint32_t missing = ticket->handlers->abilities(ticket->owner) & ~poll->profile.abilities;
    if (missing) {
        fail_for_old_job(ticket, missing);
        return;
    }
    tb_assignment_t assignment = {.conversation = tb_str(ticket->conversation_name),
                                  .provider = tb_str(model->provider),
                                  .model = tb_str(model->model),
                                  .max_tokens = model->max_tokens,
                                  .extra = tb_str(model->extra),
                                  .assumed = &poll->profile};
    tb_pool_t *pool = tb_pool_new();
    const tb_rendering_t rendering =
        ticket->handlers->render(ticket->owner, model, pool, &assignment);
    if (rendering != TB_NOT_RENDERED) {
        mark_assigned(ticket, poll);
        assignment.turn_id = tb_str(ticket->id.hex);
        assignment.assumed = rendering == TB_RENDERED_PROBE ? &no_profile : &ticket->assumed;
        tb_list_remove(&poll->link);
        poll->assign(poll, &assignment);
    }
    tb_pool_free(pool);
}

/* A small concurrency is not worth keeping a place free for other clients: there they only go
 * first. */
static bool client_has_place(const tb_ticket_t *ticket) {
    const llm_job_t *job = ticket->job;
    const size_t places = job->model.concurrency;
    return !ticket->holding.holder || places < TB_SHARE_PARTS ||
           tb_shares_allow_one(&job->running_by_client, client_of(ticket), job->running, places);
}

static tb_ticket_t *oldest_small_ticket(const llm_job_t *job) {
    TB_LIST_EACH (link, &job->waiting)
        if (!tb_turn_memory_is_large(&QUEUED_TICKET(link)->memory, &job->memory) &&
            client_has_place(QUEUED_TICKET(link)))
            return QUEUED_TICKET(link);
    return NULL;
}

/* The oldest ticket of the client that has the fewest running, or NULL. While that one waits for
 * memory, small tickets pass it. */
static tb_ticket_t *next_ticket(const llm_job_t *job) {
    tb_ticket_t *ticket = QUEUED_TICKET(tb_list_first(&job->waiting));
    if (ticket->holding.holder)
        ticket = TB_OWNER(tb_shares_next_in_line(&job->waiting_by_client, &job->running_by_client),
                          tb_ticket_t, holding);
    if (!client_has_place(ticket))
        return NULL;
    if (tb_turn_memory_fits(&ticket->memory, &job->memory, client_of(ticket)))
        return ticket;
    tb_host_deadline_in(job->dispatcher->host, ROOM_POLL);
    return oldest_small_ticket(job);
}

static void assign_waiting_tickets(llm_job_t *job) {
    tb_turn_poll_t *poll;
    tb_ticket_t *ticket;
    while (tb_list_first(&job->waiting) && (poll = find_free_poll(job)) &&
           (ticket = next_ticket(job)))
        assign(ticket, poll);
}

/* The original's Job does not poll while it finishes a turn that has been cancelled. */
static void expect_poll(llm_job_t *job) {
    const bool owes_poll = job->running == 0 && tb_list_first(&job->waiting) &&
                           !tb_list_first(&job->polls) && tb_job_has_called(job->scheduled) &&
                           job->claim_order == CLAIMS_FIRST &&
                           !launcher_of(job->dispatcher)->jobs_are_external;
    if (!owes_poll)
        job->poll_deadline = TB_NEVER;
    else if (job->poll_deadline == TB_NEVER)
        job->poll_deadline = tb_host_deadline_in(job->dispatcher->host,
                                                 conf_of(job->dispatcher)->turns.claim_timeout);
}

void tb_dispatcher_run(tb_dispatcher_t *dispatcher) {
    TB_LIST_EACH (link, &dispatcher->jobs) {
        llm_job_t *job = JOB_OF(link);
        assign_waiting_tickets(job);
        expect_poll(job);
        if (tb_job_is_retiring(job->scheduled) && job->running == 0) {
            tb_job_release(job->scheduled);
            tb_list_remove(link);
            free(job);
        }
    }
}

/* ---- Result streams ---- */

static bool matches_claim(const tb_ticket_t *ticket, tb_str_t turn_id, tb_str_t peer) {
    if (turn_id.len > 0)
        return tb_secret_eq(turn_id, tb_str(ticket->id.hex));
    return ticket->claim_order == CLAIMS_LAST && tb_str_is(peer, ticket->peer);
}

bool tb_dispatcher_claim(tb_dispatcher_t *dispatcher, tb_str_t turn_id, tb_str_t peer,
                         tb_result_stream_t *stream) {
    TB_LIST_EACH (link, &dispatcher->unclaimed) {
        tb_ticket_t *ticket = QUEUED_TICKET(link);
        if (!matches_claim(ticket, turn_id, peer))
            continue;
        tb_list_remove(link);
        ticket->job->hung_deadline = TB_NEVER;
        ticket->state = STREAMING;
        ticket->may_have_been_sent = true;
        ticket->stream = stream;
        stream->ticket = ticket;
        set_deadline(ticket, stall_limit(ticket));
        return true;
    }
    return false;
}

/* Whether the Job says that it cannot use its own credential or settings. An older Job sends no
 * origin, and says so with status 500. Status 400 is for an option that the model cannot honour. */
static bool is_credential_error(const tb_turn_error_t *error) {
    return error->kind == TB_ERROR_CONFIG && error->code != 400 &&
           (error->origin == TB_FROM_TIGHTBEAM ||
            (error->origin == TB_FROM_UNKNOWN && error->code == 500));
}

/* TB_HEALTH_UNKNOWN if the ending says nothing about the model. */
static tb_job_health_t health_shown_by(const tb_event_t *ending, const tb_model_t *model) {
    const tb_turn_error_t *error = &ending->error;
    if (ending->type == TB_EVENT_COMPLETE)
        return TB_HEALTH_ANSWERED;
    if (is_credential_error(error))
        return TB_HEALTH_BAD_CREDENTIAL;
    /* With pass_model, the agent has chosen the name that was not found. */
    if (error->origin == TB_FROM_TIGHTBEAM || (model->pass_model && error->code == 404))
        return TB_HEALTH_UNKNOWN;
    if (error->kind == TB_ERROR_CONFIG)
        return error->code == 401 || error->code == 403 ? TB_HEALTH_KEY_REFUSED
                                                        : TB_HEALTH_PROVIDER_REFUSED;
    return error->code >= 500 && !error->has_begun ? TB_HEALTH_PROVIDER_DOWN : TB_HEALTH_ANSWERED;
}

/* The Job is replaced, so that the next turn sees a corrected credential at once. */
static void handle_stale_credential(tb_ticket_t *ticket, const tb_turn_error_t *error) {
    const llm_job_t *job = ticket->job;
    fail(ticket, error->code, error->kind, "%.*s; %s",
         TB_FMT(tb_utf8_cut(error->message, CREDENTIAL_ERROR_MAX)),
         tb_launcher_credential_hint(conf_of(job->dispatcher), &job->model).text);
    tb_job_fail(job->scheduled);
}

/* The Job's open poll is as out of date as the one that got the ticket. */
static void take_back(tb_ticket_t *ticket, const tb_job_profile_t *profile) {
    TB_LIST_EACH (link, &ticket->job->polls) {
        tb_turn_poll_t *poll = TB_OWNER(link, tb_turn_poll_t, link);
        if (memcmp(&poll->profile, &ticket->assumed, sizeof *profile) == 0)
            poll->profile = *profile;
    }
    ticket->job->profile = *profile;
    ticket->may_have_been_sent = ticket->has_streamed;
    if (ticket->has_streamed || ++ticket->missed_claims == TB_ASSIGNMENTS_MAX)
        fail(ticket, 503, TB_ERROR_OTHER,
             "the credential directory of model \"%s\" keeps changing; retry the turn once it is "
             "written",
             ticket->model_name);
    else
        resubmit(ticket);
}

static void take_last_event(tb_ticket_t *ticket, const tb_event_t *event) {
    tb_result_stream_t *stream = detach_stream(ticket);
    stream->close(stream, NULL);
    if (event->type == TB_EVENT_RETURNED) {
        take_back(ticket, event->profile);
        return;
    }
    const tb_job_health_t health = health_shown_by(event, &ticket->job->model);
    if (health != TB_HEALTH_UNKNOWN)
        tb_job_set_health(ticket->job->scheduled, health);
    if (event->type == TB_EVENT_ERROR && is_credential_error(&event->error) &&
        launcher_of(ticket->dispatcher)->credentials_update_slowly) {
        handle_stale_credential(ticket, &event->error);
        return;
    }
    tb_ticket_close(ticket);
    ticket->handlers->event(ticket->owner, event);
}

static void await_next_event(tb_ticket_t *ticket) {
    if (ticket->is_paused)
        ticket->deadline = TB_NEVER;
    else
        set_deadline(ticket, stall_limit(ticket));
}

void tb_result_stream_event(tb_result_stream_t *stream, const tb_event_t *event) {
    tb_ticket_t *ticket = stream->ticket;
    ticket->job->hung_deadline = TB_NEVER;
    if (tb_event_is_last(event)) {
        take_last_event(ticket, event);
    } else {
        await_next_event(ticket);
        if (event->type != TB_EVENT_ALIVE) {
            ticket->has_streamed = true;
            ticket->handlers->event(ticket->owner, event);
        }
    }
    if (ticket->state != STREAMING)
        tb_dispatcher_run(ticket->dispatcher);
}

static void update_pause(tb_ticket_t *ticket) {
    const bool is_paused = ticket->owner_wants_pause || ticket->awaits_room;
    if (ticket->is_paused == is_paused)
        return;
    ticket->is_paused = is_paused;
    await_next_event(ticket);
    ticket->stream->pause(ticket->stream, is_paused);
}

void tb_ticket_pause(tb_ticket_t *ticket, bool is_paused) {
    if (!ticket->stream)
        return;
    ticket->owner_wants_pause = is_paused;
    update_pause(ticket);
}

static void check_room(tb_ticket_t *ticket) {
    ticket->awaits_room = !tb_turn_memory_may_grow(&ticket->memory);
    if (ticket->awaits_room)
        tb_host_deadline_in(ticket->dispatcher->host, ROOM_POLL);
    update_pause(ticket);
}

void tb_ticket_count_answer(tb_ticket_t *ticket, size_t bytes) {
    tb_turn_memory_set_answer(&ticket->memory, bytes);
    check_room(ticket);
}

static void fail_for_hung_job(tb_ticket_t *ticket) {
    fail(ticket, 502, TB_ERROR_OTHER,
         "the Job of model \"%s\" has stopped responding, and has been replaced; retry the turn",
         ticket->model_name);
}

void tb_result_stream_lost(tb_result_stream_t *stream) {
    tb_ticket_t *ticket = stream->ticket;
    if (!ticket)
        return;
    detach_stream(ticket);
    if (ticket->job->hung_deadline != TB_NEVER)
        fail_for_hung_job(ticket);
    else
        fail(ticket, 502, TB_ERROR_OTHER,
             "the Job of model \"%s\" broke off before the answer ended; see that Job's log, and "
             "retry the turn",
             ticket->model_name);
    tb_dispatcher_run(ticket->dispatcher);
}

/* ---- Deadlines ---- */

/* An external Job that has any work counts as full, because it cannot be replaced. So does a Job
 * that polls, but whose last places are kept for other clients. */
static bool is_full(const llm_job_t *job) {
    return job->running > 0 &&
           (launcher_of(job->dispatcher)->jobs_are_external || job->running >= job->capacity ||
            job->running >= job->model.concurrency || find_free_poll(job));
}

static void handle_long_wait(tb_ticket_t *ticket) {
    const llm_job_t *job = ticket->job;
    const tb_conf_t *conf = conf_of(job->dispatcher);
    const tb_ms_t limit = conf->turns.start_timeout;
    /* The Job polls, so the ticket waits only for memory. */
    if (tb_turn_memory_is_large(&ticket->memory, &job->memory) && find_free_poll(job)) {
        set_deadline(ticket, limit);
        return;
    }
    /* The limit counts only the time in which the Job could have polled. */
    const tb_ms_t idle = is_full(job) ? 0 : tb_host_now(job->dispatcher->host) - job->last_busy;
    if (job->last_busy && idle < limit) {
        set_deadline(ticket, limit - idle);
        return;
    }
    /* The Job has room but has stopped polling, as a Job does that was told to exit. */
    if (job->running > 0) {
        tb_job_retire(job->scheduled);
        return;
    }
    tb_job_set_health(job->scheduled, TB_HEALTH_JOB_NOT_STARTED);
    fail(ticket, 503, TB_ERROR_OTHER, "no Job of model \"%s\" asked for work within %g s; %s",
         job->model.name, TB_SECONDS(limit),
         tb_launcher_silent_model_remedy(conf, &job->model).text);
    /* A Job that was started after this ticket came has time left, and other tickets may need it.
     */
    const tb_launcher_traits_t *launcher = tb_launcher_traits(conf);
    const bool is_worth_waiting_for =
        launcher->starts_are_costly && tb_job_has_time_to_start(job->scheduled);
    if (!launcher->jobs_are_external && !is_worth_waiting_for)
        tb_job_fail(job->scheduled);
}

/* `lapse` continues the words "the Job". */
static void replace_silent_job(llm_job_t *job, const char *lapse) {
    if (launcher_of(job->dispatcher)->jobs_are_external || tb_job_is_retiring(job->scheduled))
        return;
    const tb_ms_t limit = conf_of(job->dispatcher)->turns.claim_timeout;
    tb_log(TB_WARN, "the Job of model \"%s\" %s within %g s (turns.claim_timeout), and is replaced",
           job->model.name, lapse, TB_SECONDS(limit));
    job->hung_deadline = tb_host_deadline_in(job->dispatcher->host, TB_HUNG_CLAIM_TIMEOUTS * limit);
    tb_job_retire(job->scheduled);
}

/* A ticket that is paused is silent because its agent reads slowly, and may hide a live Job. */
static void fail_tickets_of_hung_job(llm_job_t *job) {
    job->hung_deadline = TB_NEVER;
    TB_LIST_EACH (link, &job->dispatcher->tickets) {
        tb_ticket_t *ticket = TB_OWNER(link, tb_ticket_t, link);
        if (ticket->job == job && ticket->state == STREAMING && !ticket->is_paused)
            fail_for_hung_job(ticket);
    }
}

static void check_job(llm_job_t *job, tb_ms_t now) {
    if (now >= job->poll_deadline) {
        job->poll_deadline = TB_NEVER;
        replace_silent_job(job, "did not ask for a waiting turn");
    }
    if (now >= job->hung_deadline)
        fail_tickets_of_hung_job(job);
    tb_host_wake_by(job->dispatcher->host, job->poll_deadline);
    tb_host_wake_by(job->dispatcher->host, job->hung_deadline);
}

static void handle_late_claim(tb_ticket_t *ticket) {
    replace_silent_job(ticket->job, "did not begin a turn");
    handle_missed_claim(ticket);
}

static void handle_deadline(tb_ticket_t *ticket) {
    if (ticket->state == WAITING)
        handle_long_wait(ticket);
    else if (can_be_reassigned(ticket))
        handle_late_claim(ticket);
    else
        fail(ticket, 504, TB_ERROR_OTHER,
             "the Job of model \"%s\" has stalled: it sent nothing for %g s; see its log",
             ticket->model_name, TB_SECONDS(stall_limit(ticket)));
}

void tb_dispatcher_tick(tb_dispatcher_t *dispatcher) {
    const tb_ms_t now = tb_host_now(dispatcher->host);
    TB_LIST_EACH (link, &dispatcher->jobs)
        check_job(JOB_OF(link), now);
    TB_LIST_EACH (link, &dispatcher->tickets) {
        tb_ticket_t *ticket = TB_OWNER(link, tb_ticket_t, link);
        if (ticket->awaits_room)
            check_room(ticket);
        if (now >= ticket->deadline)
            handle_deadline(ticket);
        tb_host_wake_by(dispatcher->host, ticket->deadline);
    }
}

/* ---- What the scheduler tells ---- */

static const tb_model_t *present_model(const llm_job_t *job) {
    return tb_conf_model(conf_of(job->dispatcher), tb_str(tb_job_get_ref(job->scheduled)->name));
}

static void *on_job_created(void *ctx, tb_job_t *scheduled) {
    tb_dispatcher_t *dispatcher = ctx;
    llm_job_t *job = tb_alloc(sizeof *job);
    job->dispatcher = dispatcher;
    job->scheduled = scheduled;
    job->poll_deadline = job->hung_deadline = TB_NEVER;
    job->memory = (tb_job_memory_t){&dispatcher->memory,
                                    .is_child = launcher_of(dispatcher)->jobs_share_memory};
    tb_job_hold(scheduled);
    memcpy(&job->model, present_model(job), sizeof job->model);
    tb_list_init(&job->waiting);
    tb_list_init(&job->polls);
    tb_list_append(&dispatcher->jobs, &job->link);
    return job;
}

/* We cannot restart an external Job, so it takes on a changed model for as long as its id stays. */
static bool job_still_fits(void *data) {
    llm_job_t *job = data;
    const tb_model_t *model = present_model(job);
    if (launcher_of(job->dispatcher)->jobs_are_external &&
        strcmp(model->launch.job_id, job->model.launch.job_id) == 0)
        memcpy(&job->model, model, sizeof *model);
    return tb_model_eq(model, &job->model);
}

static bool job_has_waiting_work(const void *data) {
    const llm_job_t *job = data;
    return tb_list_first(&job->waiting) != NULL;
}

static void refuse_polls(llm_job_t *job) {
    TB_LIST_EACH (link, &job->polls) {
        tb_turn_poll_t *poll = TB_OWNER(link, tb_turn_poll_t, link);
        tb_list_remove(link);
        poll->refuse(poll, TB_STATUS_DENIED,
                     "this Job is no longer wanted; finish its turns and exit");
    }
}

static void hand_on_waiting_tickets(llm_job_t *job, const tb_job_state_t *report) {
    const bool has_called = tb_job_has_called(job->scheduled);
    TB_LIST_EACH (link, &job->waiting) {
        tb_ticket_t *ticket = QUEUED_TICKET(link);
        /* Another Job would fail in the same way, so only the next turn tries again. */
        if (report && report->failed && !has_called) {
            fail(ticket, 503, TB_ERROR_OTHER, "the Job of model \"%s\" did not start: it %s",
                 job->model.name, report->cause);
            continue;
        }
        const tb_ms_t deadline = ticket->deadline;
        resubmit(ticket);
        /* Otherwise a series of Jobs that never call would keep the ticket waiting for good. */
        if (ticket->state == WAITING && !has_called)
            ticket->deadline = deadline;
    }
}

static void take_back_running_tickets(const llm_job_t *job, const tb_job_state_t *report) {
    TB_LIST_EACH (link, &job->dispatcher->tickets) {
        tb_ticket_t *ticket = TB_OWNER(link, tb_ticket_t, link);
        if (ticket->job != job || (report->lingers && ticket->state == STREAMING))
            continue;
        if (!can_be_reassigned(ticket))
            fail(ticket, 502, TB_ERROR_OTHER, "the Job of model \"%s\" %s, and retry the turn",
                 job->model.name, report->cause);
        else if (report->failed)
            handle_missed_claim(ticket);
        else
            resubmit(ticket);
    }
}

static void on_job_retired(void *data, tb_job_retirement_t why, const tb_job_state_t *report) {
    refuse_polls(data);
    hand_on_waiting_tickets(data, report);
    if (why != TB_JOB_EXITED)
        return;
    /* A Job that was told to exit does not poll, however well it is. */
    ((llm_job_t *)data)->hung_deadline = TB_NEVER;
    take_back_running_tickets(data, report);
}

/* ---- The dispatcher ---- */

tb_dispatcher_t *tb_dispatcher_new(tb_host_t *host, tb_scheduler_t *scheduler) {
    static const tb_job_owner_t owner = {.created = on_job_created,
                                         .still_fits = job_still_fits,
                                         .has_waiting_work = job_has_waiting_work,
                                         .retired = on_job_retired};
    tb_dispatcher_t *dispatcher = tb_alloc(sizeof *dispatcher);
    dispatcher->host = host;
    dispatcher->scheduler = scheduler;
    tb_list_init(&dispatcher->jobs);
    tb_list_init(&dispatcher->tickets);
    tb_list_init(&dispatcher->unclaimed);
    tb_jobs_memory_init(&dispatcher->memory);
    tb_scheduler_set_owner(scheduler, TB_JOB_LLM, &owner, dispatcher);
    return dispatcher;
}

void tb_dispatcher_free(tb_dispatcher_t *dispatcher) {
    TB_LIST_EACH (link, &dispatcher->jobs)
        free(JOB_OF(link));
    free(dispatcher);
}

/* Nothing tells us when an external Job exits, except that it has stopped polling. */
static bool is_present(const llm_job_t *job) {
    if (launcher_of(job->dispatcher)->jobs_are_external)
        return job->running > 0 || tb_list_first(&job->polls);
    return tb_job_has_called(job->scheduled);
}

tb_dispatcher_stats_t tb_dispatcher_stats(const tb_dispatcher_t *dispatcher,
                                          const char *model_name) {
    tb_dispatcher_stats_t stats = {0};
    TB_LIST_EACH (link, &dispatcher->jobs) {
        const llm_job_t *job = JOB_OF(link);
        if (strcmp(job->model.name, model_name) != 0)
            continue;
        const bool is_retiring = tb_job_is_retiring(job->scheduled);
        stats.jobs_retiring += is_retiring;
        stats.jobs_ready += !is_retiring && is_present(job);
        stats.jobs_starting += !is_present(job) && job_has_waiting_work(job);
        stats.running_turns += job->running;
        TB_LIST_EACH (waiting, &job->waiting)
            stats.waiting_turns++;
    }
    return stats;
}
