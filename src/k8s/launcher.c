/* Compares the Jobs that the controller wants with the Jobs in the informer's cache, and creates
 * or deletes Jobs to remove the difference. A create request with an unknown outcome needs no
 * special handling: if the Job exists, it appears in the cache, and is then kept or deleted like
 * any other.
 *
 * With a database, each Job is labelled with its replica, and the server hears only of this
 * replica's. Another's Job is deleted in two cases: its replica has had no session in the database
 * for a while, or it serves a channel that this replica has taken over. */
#include "k8s/launcher.h"

#include "core/list.h"
#include "core/loop.h"
#include "core/map.h"
#include "core/utf8.h"
#include "k8s/api.h"
#include "k8s/informer.h"
#include "k8s/job_spec.h"

#include <stdlib.h>
#include <string.h>

/* The most requests in progress at one time. Each request uses a connection. */
#define REQUESTS_MAX 8
/* A replica is gone once it has had no session for this many times history.postgres_timeout. */
#define TIMEOUTS_UNTIL_GONE 3
/* The list of live replicas comes each second. Of a longer gap, only this much counts towards a
 * replica's absence, since the database may have been away for all of them. */
#define REPLICA_LIST_GAP_MAX (2 * TB_SECOND)
/* How long a replica that exits tries to delete its Jobs. The others remove what is left. */
#define EXIT_WAIT (2 * TB_SECOND)

typedef struct {
    tb_job_name_t name;
    tb_link_t link;
    tb_job_state_t state;
    tb_buf_t manifest; /* Kept until the Job is known to exist. */
    tb_ms_t wanted_at, created_at;
    /* Whether the Job is in the cache now, and whether it ever was. */
    bool is_listed, was_listed;
    tb_job_phase_t phase;
    bool is_stopped, is_being_deleted;
    bool is_busy;    /* A request, or the backoff after a request, is in progress. */
    bool is_foreign; /* It is another replica's. The next two are only for such a Job. */
    char replica[TB_REPLICA_ID_SIZE];
    tb_ms_t replica_absent_for;
    tb_ms_t backoff;
    tb_timer_t *wait_timer;
} job_t;

#define JOB_OF(each) TB_OWNER(each, job_t, link)

static struct {
    tb_informer_t *informer;
    tb_list_t jobs;
    tb_map_t by_name;
    tb_timer_t *reconcile_timer;
    size_t requests;
    char replica[TB_REPLICA_ID_SIZE]; /* Empty without a database. */
    tb_ms_t absence_limit, replicas_listed_at;
    tb_timer_t *exit_timer; /* NULL until the worker is to exit. */
} state;

static void reconcile_soon(void) {
    tb_timer_set(state.reconcile_timer, 0);
}

static void mark_idle(void *job) {
    ((job_t *)job)->is_busy = false;
    reconcile_soon();
}

static job_t *add_job(const tb_job_name_t *name, const tb_job_ref_t *ref) {
    job_t *job = tb_alloc(sizeof *job);
    job->name = *name;
    job->state.ref = *ref;
    job->wait_timer = tb_timer_new(mark_idle, job);
    tb_list_append(&state.jobs, &job->link);
    tb_map_add(&state.by_name, job);
    return job;
}

static void free_job(job_t *job) {
    tb_map_remove(&state.by_name, job);
    tb_list_remove(&job->link);
    tb_timer_free(job->wait_timer);
    tb_buf_free(&job->manifest);
    free(job);
}

static void mark_ended(job_t *job, bool failed, const tb_err_t *cause) {
    if (job->state.ended)
        return;
    job->state.ended = true;
    job->state.failed = failed;
    tb_str_copy(job->state.cause, sizeof job->state.cause,
                tb_utf8_cut(tb_str(cause->text), sizeof job->state.cause - 1));
    if (failed && !job->is_stopped && !job->is_foreign)
        tb_log(TB_WARN, "Job %s %s", job->name.text, cause->text);
}

/* ---- Requests ---- */

/* Does nothing if too many requests are in progress. `reconcile` runs again when a request ends. */
static void send_request(job_t *job, tb_api_request_t request) {
    if (state.requests == REQUESTS_MAX)
        return;
    state.requests++;
    tb_timer_clear(job->wait_timer);
    job->is_busy = true;
    request.group = "batch/v1";
    request.ctx = job;
    tb_api_send(&request);
}

static void end_request(void) {
    state.requests--;
    reconcile_soon();
}

static void retry(job_t *job, const char *verb, const tb_api_reply_t *reply) {
    const tb_ms_t delay = tb_api_retry_delay(&job->backoff, reply->retry_after);
    tb_log(TB_WARN, "cannot %s Job %s: %s; trying again in %g s", verb, job->name.text,
           reply->cause.text, TB_SECONDS(delay));
    tb_timer_set(job->wait_timer, delay);
}

/* A 409 may also be a conflict over the namespace's quota, after which no Job exists. */
static bool was_created(const tb_api_reply_t *reply) {
    if (reply->status != 409)
        return tb_api_ok(reply);
    tb_err_t ignored;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *status = tb_json_read(pool, reply->body, &ignored);
    const bool is_there = tb_str_is(tb_json_get_string(status, "reason"), "AlreadyExists");
    tb_pool_free(pool);
    return is_there;
}

static bool is_permanent_error(int status) {
    return status / 100 == 4 && status != 401 && status != 409 && status != 429;
}

static void on_created(void *ctx, const tb_api_reply_t *reply) {
    job_t *job = ctx;
    end_request();
    if (was_created(reply)) {
        tb_log(TB_INFO, "created Job %s", job->name.text);
        job->created_at = tb_clock_now();
        job->backoff = 0;
        tb_buf_free(&job->manifest);
    } else if (is_permanent_error(reply->status)) {
        tb_err_t cause;
        tb_err_set(&cause,
                   "could not be created: %s; check the resource, the admission policy's images "
                   "(the chart's value allowedImages), the namespace's quota and the controller's "
                   "Role",
                   reply->cause.text);
        job->state.was_refused = true;
        mark_ended(job, true, &cause);
    } else {
        retry(job, "create", reply);
        return;
    }
    mark_idle(job);
}

/* The API server quotes the values that it refuses, so the Job's secret id is removed from
 * errors. */
static void create_job(job_t *job) {
    send_request(job, (tb_api_request_t){"POST", .path = "jobs", .body = tb_buf_str(&job->manifest),
                                         .secret = tb_str(job->state.ref.id), .done = on_created});
}

static void on_deleted(void *ctx, const tb_api_reply_t *reply) {
    job_t *job = ctx;
    end_request();
    if (!tb_api_ok(reply) && reply->status != 404) {
        retry(job, "delete", reply);
        return;
    }
    tb_log(TB_INFO, "deleted Job %s", job->name.text);
    job->is_being_deleted = true;
    mark_idle(job);
}

/* By default, deleting a Job leaves its pod running. Foreground deletion removes the pod, and
 * keeps the Job visible until the pod is gone. */
static void delete_job(job_t *job) {
    tb_buf_t path = {0};
    tb_buf_printf(&path, "jobs/%s?propagationPolicy=Foreground", job->name.text);
    send_request(job, (tb_api_request_t){"DELETE", .path = path.data, .done = on_deleted});
    tb_buf_free(&path);
}

/* ---- Reconciling ---- */

/* A Job that was just created counts as existing, because the cache may not show it for some
 * time. */
static bool exists(const job_t *job) {
    return job->is_listed || (job->created_at && !job->was_listed && !job->state.ended);
}

/* True if another Job of the same channel is still active. The two Jobs would take each other's
 * messages. */
static bool has_predecessor(const job_t *job) {
    const tb_job_ref_t *ref = &job->state.ref;
    TB_LIST_EACH (link, &state.jobs) {
        const job_t *other = JOB_OF(link);
        if (other != job && (exists(other) || other->is_busy) && other->phase == TB_JOB_ACTIVE &&
            tb_job_ref_same_subject(&other->state.ref, ref))
            return true;
    }
    return false;
}

static void stop_job(job_t *job) {
    if (!job->is_stopped)
        reconcile_soon();
    job->is_stopped = true;
}

/* Only the replica that runs the channels wants a Channel Job, so any other's is left over. */
static void stop_foreign_predecessors(const job_t *job) {
    TB_LIST_EACH (link, &state.jobs)
        if (JOB_OF(link)->is_foreign &&
            tb_job_ref_same_subject(&JOB_OF(link)->state.ref, &job->state.ref))
            stop_job(JOB_OF(link));
}

static void reconcile_job(job_t *job) {
    if ((job->is_stopped || job->is_foreign) && !exists(job)) {
        free_job(job);
    } else if (job->is_stopped) {
        /* A failed Job is not deleted before its TTL expires, so that the operator can read its
         * log. */
        if (!job->is_being_deleted && job->phase != TB_JOB_FAILED)
            delete_job(job);
    } else if (job->manifest.len > 0 && !job->state.ended) {
        const tb_ms_t wait = job->wanted_at + TB_PREDECESSOR_LIMIT - tb_clock_now();
        const bool is_channel = job->state.ref.type == TB_JOB_CHANNEL;
        if (is_channel)
            stop_foreign_predecessors(job);
        if (is_channel && wait > 0 && has_predecessor(job))
            tb_timer_set(job->wait_timer, wait);
        else
            create_job(job);
    }
}

static bool has_own_jobs_to_delete(void) {
    TB_LIST_EACH (link, &state.jobs) {
        const job_t *job = JOB_OF(link);
        if (!job->is_foreign && !job->is_being_deleted && job->phase != TB_JOB_FAILED)
            return true;
    }
    return false;
}

static void reconcile(void *unused) {
    (void)unused;
    tb_buf_t states = {0};
    TB_LIST_EACH (link, &state.jobs) {
        if (!JOB_OF(link)->is_stopped && !JOB_OF(link)->is_foreign)
            tb_buf_add(&states, TB_BYTES_OF(JOB_OF(link)->state));
        if (!JOB_OF(link)->is_busy)
            reconcile_job(JOB_OF(link));
    }
    if (!state.exit_timer)
        tb_launcher_observed(tb_buf_str(&states));
    else if (!has_own_jobs_to_delete())
        tb_loop_stop();
    tb_buf_free(&states);
}

/* Points the operator to the cluster's events, for cases in which the Job's log is gone. */
static void mark_ended_with_events_hint(job_t *job, bool failed, const char *what) {
    tb_err_t cause;
    tb_err_set(&cause, "%s; see \"kubectl -n %s get events\"", what, tb_api_namespace());
    mark_ended(job, failed, &cause);
}

static void mark_deleted(job_t *job) {
    job->state.lingers = job->state.lingers || !job->state.ended;
    mark_ended_with_events_hint(job, true, "was deleted");
}

/* An eviction is routine, so it does not count as a failure. */
static void mark_evicted(job_t *job) {
    if (job->state.ended || job->is_stopped || job->is_foreign)
        return;
    tb_log(TB_INFO, "the pod of Job %s was evicted or deleted", job->name.text);
    job->state.lingers = true;
    mark_ended_with_events_hint(job, false, "lost its pod, which was evicted or deleted");
}

static void observe(void *unused, const void *summary) {
    (void)unused;
    const tb_job_summary_t *observed = summary;
    job_t *job = tb_map_get(&state.by_name, observed->name.text);
    if (!job)
        job = add_job(&observed->name, &observed->ref);
    tb_buf_free(&job->manifest);
    job->is_listed = job->was_listed = true;
    job->phase = observed->phase;
    job->is_foreign = state.replica[0] && strcmp(observed->replica, state.replica) != 0;
    memcpy(job->replica, observed->replica, sizeof job->replica);
    job->is_being_deleted = job->is_being_deleted || observed->is_being_deleted;
    if (observed->phase == TB_JOB_FAILED) {
        tb_err_t cause;
        tb_err_set(&cause,
                   "failed; see \"kubectl -n %s logs job/%s\" within 30 s, or else the events",
                   tb_api_namespace(), job->name.text);
        mark_ended(job, true, &cause);
    } else if (observed->phase == TB_JOB_COMPLETE) {
        mark_ended_with_events_hint(job, false, "exited");
    } else if (observed->is_being_deleted) {
        mark_deleted(job);
    } else if (observed->is_pod_terminating) {
        mark_evicted(job);
    }
}

static void on_cache_changed(void) {
    TB_LIST_EACH (link, &state.jobs)
        JOB_OF(link)->is_listed = false;
    tb_informer_visit(state.informer, observe, NULL);
    TB_LIST_EACH (link, &state.jobs) {
        job_t *job = JOB_OF(link);
        const bool is_missed =
            job->created_at && job->created_at < tb_informer_listed_at(state.informer);
        if (!job->is_listed && (job->was_listed || is_missed))
            mark_deleted(job);
    }
    reconcile_soon();
}

/* ---- Replicas ---- */

static bool is_among(tb_str_t replicas, const char *replica) {
    for (tb_str_t each; tb_str_take_until(&replicas, ' ', &each);)
        if (tb_str_is(each, replica))
            return true;
    return tb_str_is(replicas, replica);
}

static void see_replicas(tb_str_t live) {
    const tb_ms_t gap = tb_clock_now() - state.replicas_listed_at;
    state.replicas_listed_at += gap;
    TB_LIST_EACH (link, &state.jobs) {
        job_t *job = JOB_OF(link);
        if (!job->is_foreign || job->is_stopped)
            continue;
        if (is_among(live, job->replica))
            job->replica_absent_for = 0;
        else
            job->replica_absent_for += gap < REPLICA_LIST_GAP_MAX ? gap : REPLICA_LIST_GAP_MAX;
        if (job->replica_absent_for >= state.absence_limit) {
            tb_log(TB_INFO, "the replica of Job %s is gone", job->name.text);
            stop_job(job);
        }
    }
}

static void give_up_deleting(void *unused) {
    (void)unused;
    tb_loop_stop();
}

/* A controller on files leaves its Jobs to the next one, but no replica can adopt another's. */
static void drain(void) {
    if (!state.replica[0] || state.exit_timer) {
        tb_loop_stop();
        return;
    }
    state.exit_timer = tb_timer_new(give_up_deleting, NULL);
    tb_timer_set(state.exit_timer, EXIT_WAIT);
    TB_LIST_EACH (link, &state.jobs)
        if (!JOB_OF(link)->is_foreign)
            stop_job(JOB_OF(link));
    reconcile_soon();
}

/* ---- The launcher ---- */

static bool open_launcher(const tb_conf_t *conf, tb_err_t *err) {
    static const tb_informer_kind_t jobs = {"batch/v1",       "jobs",
                                            TB_JOB_SELECTOR,  sizeof(tb_job_summary_t),
                                            tb_job_spec_read, .changed = on_cache_changed};
    if (!tb_api_open(&conf->kubernetes, err))
        return false;
    memcpy(state.replica, conf->history.replica, sizeof state.replica);
    state.absence_limit = TIMEOUTS_UNTIL_GONE * conf->history.postgres_timeout;
    tb_list_init(&state.jobs);
    state.reconcile_timer = tb_timer_new(reconcile, NULL);
    state.informer = tb_informer_open(&jobs);
    return true;
}

static void start(const tb_conf_t *conf, const tb_job_ref_t *ref) {
    tb_buf_t manifest = {0};
    if (state.exit_timer || !tb_job_spec_put(&manifest, conf, ref))
        return;
    const tb_job_name_t name = tb_job_name(ref);
    if (tb_map_get(&state.by_name, name.text)) {
        tb_buf_free(&manifest);
        return;
    }
    job_t *job = add_job(&name, ref);
    job->manifest = manifest;
    job->wanted_at = tb_clock_now();
    reconcile_soon();
}

static void stop(const tb_job_ref_t *ref) {
    TB_LIST_EACH (link, &state.jobs) {
        job_t *job = JOB_OF(link);
        if (!job->is_foreign && strcmp(job->state.ref.id, ref->id) == 0)
            stop_job(job);
    }
}

const tb_launcher_t tb_kubernetes_launcher = {.open = open_launcher,
                                              .start = start,
                                              .stop = stop,
                                              .see_replicas = see_replicas,
                                              .drain = drain};
