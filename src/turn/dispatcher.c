#include "turn/dispatcher_state.h"

#include <stdlib.h>

const tb_conf_t *tb_dispatcher_conf(const tb_dispatcher_t *dispatcher) {
    return tb_host_conf(dispatcher->host);
}

const tb_launcher_traits_t *tb_dispatcher_launcher(const tb_dispatcher_t *dispatcher) {
    return tb_launcher_traits(tb_dispatcher_conf(dispatcher));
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
            tb_ticket_fail(
                ticket, 502, TB_ERROR_OTHER,
                "the Job of model \"%s\" asked for another turn without answering this one; see "
                "that Job's log, and retry the turn",
                ticket->model_name);
    }
}

/* Also for a Job that has retired, and whose poll is therefore refused. */
static void note_sign_of_life(tb_dispatcher_t *dispatcher, tb_str_t job_id) {
    TB_LIST_EACH (link, &dispatcher->jobs) {
        tb_llm_job_t *job = JOB_OF(link);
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
        tb_llm_job_t *job = tb_job_data(scheduled);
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

tb_turn_poll_t *tb_llm_job_free_poll(const tb_llm_job_t *job) {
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
        const tb_llm_job_t *job = JOB_OF(link);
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
    const tb_conf_t *conf = tb_dispatcher_conf(ticket->dispatcher);
    const char *own_image = ticket->job->model.launch.image;
    const char *image = own_image[0] ? own_image : conf->kubernetes.llm_job_image;
    tb_ticket_fail(ticket, TB_UNSUPPORTED_CODE, TB_ERROR_OTHER,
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
    tb_turn_memory_take(&ticket->memory, &ticket->job->memory, tb_ticket_client(ticket));
    tb_holding_serve(&ticket->holding, &ticket->job->running_by_client);
    ticket->job->last_busy = tb_host_now(dispatcher->host);
    tb_list_remove(&ticket->queue_link);
    tb_list_append(&dispatcher->unclaimed, &ticket->queue_link);
    ticket->claim_order = claim_order_of(poll);
    if (ticket->claim_order == CLAIMS_LAST) {
        memcpy(ticket->peer, poll->peer, sizeof ticket->peer);
        ticket->may_have_been_sent = true;
        tb_ticket_set_deadline(ticket, tb_ticket_stall_limit(ticket));
    } else {
        tb_ticket_set_deadline(ticket, tb_dispatcher_conf(dispatcher)->turns.claim_timeout);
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
    const tb_llm_job_t *job = ticket->job;
    const size_t places = job->model.concurrency;
    return !ticket->holding.holder || places < TB_SHARE_PARTS ||
           tb_shares_allow_one(&job->running_by_client, tb_ticket_client(ticket), job->running,
                               places);
}

static tb_ticket_t *oldest_small_ticket(const tb_llm_job_t *job) {
    TB_LIST_EACH (link, &job->waiting)
        if (!tb_turn_memory_is_large(&QUEUED_TICKET(link)->memory, &job->memory) &&
            client_has_place(QUEUED_TICKET(link)))
            return QUEUED_TICKET(link);
    return NULL;
}

/* The oldest ticket of the client that has the fewest running, or NULL. While that one waits for
 * memory, small tickets pass it. */
static tb_ticket_t *next_ticket(const tb_llm_job_t *job) {
    tb_ticket_t *ticket = QUEUED_TICKET(tb_list_first(&job->waiting));
    if (ticket->holding.holder)
        ticket = TB_OWNER(tb_shares_next_in_line(&job->waiting_by_client, &job->running_by_client),
                          tb_ticket_t, holding);
    if (!client_has_place(ticket))
        return NULL;
    if (tb_turn_memory_fits(&ticket->memory, &job->memory, tb_ticket_client(ticket)))
        return ticket;
    tb_host_deadline_in(job->dispatcher->host, ROOM_POLL);
    return oldest_small_ticket(job);
}

static void assign_waiting_tickets(tb_llm_job_t *job) {
    tb_turn_poll_t *poll;
    tb_ticket_t *ticket;
    while (tb_list_first(&job->waiting) && (poll = tb_llm_job_free_poll(job)) &&
           (ticket = next_ticket(job)))
        assign(ticket, poll);
}

/* The original's Job does not poll while it finishes a turn that has been cancelled. */
static void expect_poll(tb_llm_job_t *job) {
    const bool owes_poll = job->running == 0 && tb_list_first(&job->waiting) &&
                           !tb_list_first(&job->polls) && tb_job_has_called(job->scheduled) &&
                           job->claim_order == CLAIMS_FIRST &&
                           !tb_dispatcher_launcher(job->dispatcher)->jobs_are_external;
    if (!owes_poll)
        job->poll_deadline = TB_NEVER;
    else if (job->poll_deadline == TB_NEVER)
        job->poll_deadline = tb_host_deadline_in(
            job->dispatcher->host, tb_dispatcher_conf(job->dispatcher)->turns.claim_timeout);
}

void tb_dispatcher_run(tb_dispatcher_t *dispatcher) {
    TB_LIST_EACH (link, &dispatcher->jobs) {
        tb_llm_job_t *job = JOB_OF(link);
        assign_waiting_tickets(job);
        expect_poll(job);
        if (tb_job_is_retiring(job->scheduled) && job->running == 0) {
            tb_job_release(job->scheduled);
            tb_list_remove(link);
            free(job);
        }
    }
}

/* ---- What the scheduler tells ---- */

static const tb_model_t *present_model(const tb_llm_job_t *job) {
    return tb_conf_model(tb_dispatcher_conf(job->dispatcher),
                         tb_str(tb_job_get_ref(job->scheduled)->name));
}

static void *on_job_created(void *ctx, tb_job_t *scheduled) {
    tb_dispatcher_t *dispatcher = ctx;
    tb_llm_job_t *job = tb_alloc(sizeof *job);
    job->dispatcher = dispatcher;
    job->scheduled = scheduled;
    job->poll_deadline = job->hung_deadline = TB_NEVER;
    job->memory = (tb_job_memory_t){
        &dispatcher->memory, .is_child = tb_dispatcher_launcher(dispatcher)->jobs_share_memory};
    tb_job_hold(scheduled);
    memcpy(&job->model, present_model(job), sizeof job->model);
    tb_list_init(&job->waiting);
    tb_list_init(&job->polls);
    tb_list_append(&dispatcher->jobs, &job->link);
    return job;
}

/* We cannot restart an external Job, so it takes on a changed model for as long as its id stays. */
static bool job_still_fits(void *data) {
    tb_llm_job_t *job = data;
    const tb_model_t *model = present_model(job);
    if (tb_dispatcher_launcher(job->dispatcher)->jobs_are_external &&
        strcmp(model->launch.job_id, job->model.launch.job_id) == 0)
        memcpy(&job->model, model, sizeof *model);
    return tb_model_eq(model, &job->model);
}

static bool job_has_waiting_work(const void *data) {
    const tb_llm_job_t *job = data;
    return tb_list_first(&job->waiting) != NULL;
}

static void refuse_polls(tb_llm_job_t *job) {
    TB_LIST_EACH (link, &job->polls) {
        tb_turn_poll_t *poll = TB_OWNER(link, tb_turn_poll_t, link);
        tb_list_remove(link);
        poll->refuse(poll, TB_STATUS_DENIED,
                     "this Job is no longer wanted; finish its turns and exit");
    }
}

static void hand_on_waiting_tickets(tb_llm_job_t *job, const tb_job_state_t *report) {
    const bool has_called = tb_job_has_called(job->scheduled);
    TB_LIST_EACH (link, &job->waiting) {
        tb_ticket_t *ticket = QUEUED_TICKET(link);
        /* Another Job would fail in the same way, so only the next turn tries again. */
        if (report && report->failed && !has_called) {
            tb_ticket_fail(ticket, 503, TB_ERROR_OTHER,
                           "the Job of model \"%s\" did not start: it %s", job->model.name,
                           report->cause);
            continue;
        }
        const tb_ms_t deadline = ticket->deadline;
        tb_ticket_resubmit(ticket);
        /* Otherwise a series of Jobs that never call would keep the ticket waiting for good. */
        if (ticket->state == WAITING && !has_called)
            ticket->deadline = deadline;
    }
}

static void take_back_running_tickets(const tb_llm_job_t *job, const tb_job_state_t *report) {
    TB_LIST_EACH (link, &job->dispatcher->tickets) {
        tb_ticket_t *ticket = TB_OWNER(link, tb_ticket_t, link);
        if (ticket->job != job || (report->lingers && ticket->state == STREAMING))
            continue;
        if (!tb_ticket_can_be_reassigned(ticket))
            tb_ticket_fail(ticket, 502, TB_ERROR_OTHER,
                           "the Job of model \"%s\" %s, and retry the turn", job->model.name,
                           report->cause);
        else if (report->failed)
            tb_ticket_handle_missed_claim(ticket);
        else
            tb_ticket_resubmit(ticket);
    }
}

static void on_job_retired(void *data, tb_job_retirement_t why, const tb_job_state_t *report) {
    refuse_polls(data);
    hand_on_waiting_tickets(data, report);
    if (why != TB_JOB_EXITED)
        return;
    /* A Job that was told to exit does not poll, however well it is. */
    ((tb_llm_job_t *)data)->hung_deadline = TB_NEVER;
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
static bool is_present(const tb_llm_job_t *job) {
    if (tb_dispatcher_launcher(job->dispatcher)->jobs_are_external)
        return job->running > 0 || tb_list_first(&job->polls);
    return tb_job_has_called(job->scheduled);
}

tb_dispatcher_stats_t tb_dispatcher_stats(const tb_dispatcher_t *dispatcher,
                                          const char *model_name) {
    tb_dispatcher_stats_t stats = {0};
    TB_LIST_EACH (link, &dispatcher->jobs) {
        const tb_llm_job_t *job = JOB_OF(link);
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
