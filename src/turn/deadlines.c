#include "turn/dispatcher_state.h"

/* An external Job that has any work counts as full, because it cannot be replaced. So does a Job
 * that polls, but whose last places are kept for other clients. */
static bool is_full(const tb_llm_job_t *job) {
    return job->running > 0 &&
           (tb_dispatcher_launcher(job->dispatcher)->jobs_are_external ||
            job->running >= job->capacity || job->running >= job->model.concurrency ||
            tb_llm_job_free_poll(job));
}

static void handle_long_wait(tb_ticket_t *ticket) {
    const tb_llm_job_t *job = ticket->job;
    const tb_conf_t *conf = tb_dispatcher_conf(job->dispatcher);
    const tb_ms_t limit = conf->turns.start_timeout;
    /* The Job polls, so the ticket waits only for memory. */
    if (tb_turn_memory_is_large(&ticket->memory, &job->memory) && tb_llm_job_free_poll(job)) {
        tb_ticket_set_deadline(ticket, limit);
        return;
    }
    /* The limit counts only the time in which the Job could have polled. */
    const tb_ms_t idle = is_full(job) ? 0 : tb_host_now(job->dispatcher->host) - job->last_busy;
    if (job->last_busy && idle < limit) {
        tb_ticket_set_deadline(ticket, limit - idle);
        return;
    }
    /* The Job has room but has stopped polling, as a Job does that was told to exit. */
    if (job->running > 0) {
        tb_job_retire(job->scheduled);
        return;
    }
    tb_job_set_health(job->scheduled, TB_HEALTH_JOB_NOT_STARTED);
    tb_ticket_fail(ticket, 503, TB_ERROR_OTHER,
                   "no Job of model \"%s\" asked for work within %g s; %s", job->model.name,
                   TB_SECONDS(limit), tb_launcher_silent_model_remedy(conf, &job->model).text);
    /* A Job that was started after this ticket came has time left, and other tickets may need it.
     */
    const tb_launcher_traits_t *launcher = tb_launcher_traits(conf);
    const bool is_worth_waiting_for =
        launcher->starts_are_costly && tb_job_has_time_to_start(job->scheduled);
    if (!launcher->jobs_are_external && !is_worth_waiting_for)
        tb_job_fail(job->scheduled);
}

/* `lapse` continues the words "the Job". */
static void replace_silent_job(tb_llm_job_t *job, const char *lapse) {
    if (tb_dispatcher_launcher(job->dispatcher)->jobs_are_external ||
        tb_job_is_retiring(job->scheduled))
        return;
    const tb_ms_t limit = tb_dispatcher_conf(job->dispatcher)->turns.claim_timeout;
    tb_log(TB_WARN, "the Job of model \"%s\" %s within %g s (turns.claim_timeout), and is replaced",
           job->model.name, lapse, TB_SECONDS(limit));
    job->hung_deadline = tb_host_deadline_in(job->dispatcher->host, TB_HUNG_CLAIM_TIMEOUTS * limit);
    tb_job_retire(job->scheduled);
}

/* A ticket that is paused is silent because its agent reads slowly, and may hide a live Job. */
static void fail_tickets_of_hung_job(tb_llm_job_t *job) {
    job->hung_deadline = TB_NEVER;
    TB_LIST_EACH (link, &job->dispatcher->tickets) {
        tb_ticket_t *ticket = TB_OWNER(link, tb_ticket_t, link);
        if (ticket->job == job && ticket->state == STREAMING && !ticket->is_paused)
            tb_ticket_fail_for_hung_job(ticket);
    }
}

static void check_job(tb_llm_job_t *job, tb_ms_t now) {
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
    tb_ticket_handle_missed_claim(ticket);
}

static void handle_deadline(tb_ticket_t *ticket) {
    if (ticket->state == WAITING)
        handle_long_wait(ticket);
    else if (tb_ticket_can_be_reassigned(ticket))
        handle_late_claim(ticket);
    else
        tb_ticket_fail(ticket, 504, TB_ERROR_OTHER,
                       "the Job of model \"%s\" has stalled: it sent nothing for %g s; see its log",
                       ticket->model_name, TB_SECONDS(tb_ticket_stall_limit(ticket)));
}

void tb_dispatcher_tick(tb_dispatcher_t *dispatcher) {
    const tb_ms_t now = tb_host_now(dispatcher->host);
    TB_LIST_EACH (link, &dispatcher->jobs)
        check_job(JOB_OF(link), now);
    TB_LIST_EACH (link, &dispatcher->tickets) {
        tb_ticket_t *ticket = TB_OWNER(link, tb_ticket_t, link);
        if (ticket->awaits_room)
            tb_ticket_check_room(ticket);
        if (now >= ticket->deadline)
            handle_deadline(ticket);
        tb_host_wake_by(dispatcher->host, ticket->deadline);
    }
}
