#include "inbox/channel_jobs.h"

#include "conf/launcher_traits.h"
#include "core/list.h"
#include "core/utf8.h"

#include <stdlib.h>

#define ERROR_SHOWN_MAX 700

struct tb_channel_jobs {
    tb_host_t *host;
    tb_scheduler_t *scheduler;
    const tb_inbox_file_t *file;
    tb_list_t list;
    tb_list_t leaving; /* Each of these only holds a stream that is being handed over. */
    uint64_t last_connection;
    bool is_stopped;
};

struct tb_channel_job {
    tb_link_t link;
    tb_channel_jobs_t *jobs;
    char name[TB_NAME_SIZE];
    tb_job_t *scheduled; /* NULL if it is leaving. */
    tb_ms_t handover_deadline;
    tb_channel_stream_t *stream;
    uint64_t connection;
    tb_list_t acks;
    bool is_online;
    bool has_credential;     /* It has named its platform, which it takes from its credential. */
    bool has_wrong_platform; /* And that has been logged. */
    tb_channel_totals_t totals;
};

typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* Holds the ack itself. */
    tb_message_ref_t ref;
    uint64_t mark;
} ack_t;

#define JOB_OF(each) TB_OWNER(each, tb_channel_job_t, link)
#define ACK_OF(each) TB_OWNER(each, ack_t, link)

static const tb_channel_t *channel_of(const tb_channel_job_t *job) {
    return tb_conf_channel(tb_host_conf(job->jobs->host), tb_str(job->name));
}

tb_channel_job_t *tb_channel_jobs_find(const tb_channel_jobs_t *jobs, tb_str_t channel) {
    TB_LIST_EACH (link, &jobs->list)
        if (tb_str_is(channel, JOB_OF(link)->name))
            return JOB_OF(link);
    return NULL;
}

const char *tb_channel_job_name(const tb_channel_job_t *job) {
    return job->name;
}

tb_channel_totals_t *tb_channel_job_totals(tb_channel_job_t *job) {
    tb_channel_job_t *current = tb_channel_jobs_find(job->jobs, tb_str(job->name));
    return current ? &current->totals : &job->totals;
}

/* ---- Acknowledgements ---- */

static void forget_ack(ack_t *ack) {
    tb_list_remove(&ack->link);
    tb_pool_free(ack->pool);
}

static void send_acks(const tb_channel_job_t *job) {
    TB_LIST_EACH (link, &job->acks) {
        ack_t *ack = ACK_OF(link);
        if (!tb_inbox_file_has_synced(job->jobs->file, ack->mark))
            return;
        job->stream->ack(job->stream, ack->ref);
        forget_ack(ack);
    }
}

void tb_channel_job_ack(tb_channel_job_t *job, tb_message_ref_t ref) {
    TB_LIST_EACH (link, &job->acks)
        if (ref.message_id.len > 0 && tb_message_ref_eq(ACK_OF(link)->ref, ref))
            return;
    tb_pool_t *pool = tb_pool_new();
    ack_t *ack = TB_NEW(pool, ack_t, 1);
    *ack = (ack_t){.pool = pool,
                   .ref = tb_message_ref_copy(pool, ref),
                   .mark = tb_inbox_file_mark(job->jobs->file)};
    tb_list_append(&job->acks, &ack->link);
    send_acks(job);
}

void tb_channel_jobs_send_acks(const tb_channel_jobs_t *jobs) {
    TB_LIST_EACH (link, &jobs->list)
        send_acks(JOB_OF(link));
    TB_LIST_EACH (link, &jobs->leaving)
        send_acks(JOB_OF(link));
}

/* ---- Streams ---- */

tb_channel_stream_t *tb_channel_job_stream(const tb_channel_job_t *job) {
    return job ? job->stream : NULL;
}

uint64_t tb_channel_job_connection(const tb_channel_job_t *job) {
    return job->connection;
}

static void detach_stream(tb_channel_job_t *job) {
    if (job->scheduled && job->is_online && !tb_job_is_retiring(job->scheduled))
        tb_job_set_health(job->scheduled, TB_HEALTH_CONNECTING);
    job->stream->job = NULL;
    job->stream = NULL;
    job->is_online = false;
    TB_LIST_EACH (link, &job->acks)
        forget_ack(ACK_OF(link));
    if (job->scheduled)
        tb_job_disconnected(job->scheduled);
}

void tb_channel_job_disconnect(tb_channel_job_t *job) {
    detach_stream(job);
    if (job->scheduled)
        return;
    tb_host_wake_soon(job->jobs->host);
    tb_list_remove(&job->link);
    free(job);
}

/* A Job that is no longer wanted learns that when it calls again. */
static void close_stream(tb_channel_job_t *job, const char *cause) {
    tb_channel_stream_t *stream = job->stream;
    if (!stream)
        return;
    detach_stream(job);
    stream->close(stream, TB_STATUS_UNAVAILABLE, cause);
}

static tb_channel_job_t *add_job(tb_channel_jobs_t *jobs, tb_list_t *list, tb_str_t name) {
    tb_channel_job_t *job = tb_alloc(sizeof *job);
    job->jobs = jobs;
    tb_str_copy(job->name, sizeof job->name, name);
    tb_list_init(&job->acks);
    tb_list_append(list, &job->link);
    return job;
}

static void hand_over(tb_channel_job_t *job) {
    tb_channel_stream_t *stream = job->stream;
    tb_channel_job_t *leaving = add_job(job->jobs, &job->jobs->leaving, tb_str(job->name));
    TB_LIST_EACH (link, &job->acks) {
        tb_list_remove(link);
        tb_list_append(&leaving->acks, link);
    }
    detach_stream(job);
    leaving->stream = stream;
    leaving->handover_deadline = tb_host_deadline_in(job->jobs->host, TB_HANDOVER_LIMIT);
    stream->job = leaving;
    stream->hand_over(stream);
}

static bool can_hand_over(const tb_channel_job_t *job) {
    return job->stream && job->stream->hand_over;
}

static void end_stream(tb_channel_job_t *job, const char *cause) {
    if (can_hand_over(job))
        hand_over(job);
    else
        close_stream(job, cause);
}

void tb_channel_jobs_stop(tb_channel_jobs_t *jobs) {
    jobs->is_stopped = true;
    TB_LIST_EACH (link, &jobs->list)
        if (can_hand_over(JOB_OF(link)))
            hand_over(JOB_OF(link));
}

bool tb_channel_jobs_are_handing_over(const tb_channel_jobs_t *jobs, const char *channel) {
    TB_LIST_EACH (link, &jobs->leaving)
        if (!channel || strcmp(channel, JOB_OF(link)->name) == 0)
            return true;
    return false;
}

static void end_handover(tb_channel_job_t *job, const char *cause) {
    tb_channel_stream_t *stream = job->stream;
    tb_channel_job_disconnect(job);
    stream->close(stream, TB_STATUS_UNAVAILABLE, cause);
}

void tb_channel_jobs_end_overdue_handovers(tb_channel_jobs_t *jobs) {
    TB_LIST_EACH (link, &jobs->leaving) {
        tb_channel_job_t *job = JOB_OF(link);
        if (tb_host_now(jobs->host) < job->handover_deadline) {
            tb_host_wake_by(jobs->host, job->handover_deadline);
            continue;
        }
        tb_log(TB_WARN,
               "channel \"%s\": its Job did not report its last posts within %g s, so those may "
               "be posted twice",
               job->name, TB_SECONDS(TB_HANDOVER_LIMIT));
        end_handover(job, "the handover took too long");
    }
}

void tb_channel_jobs_end_all_handovers(tb_channel_jobs_t *jobs) {
    TB_LIST_EACH (link, &jobs->leaving)
        end_handover(JOB_OF(link), "another replica runs the channels now");
}

/* The Job takes its platform from its credential. A Job that names no platform is let in. */
static bool check_platform(tb_channel_job_t *job, tb_str_t platform, tb_err_t *err) {
    const char *wanted = tb_platform_names[channel_of(job)->type];
    const bool was_wrong = job->has_wrong_platform;
    job->has_wrong_platform = platform.len > 0 && !tb_str_is(platform, wanted);
    if (!job->has_wrong_platform)
        return true;
    tb_err_set(err,
               "channel \"%s\" has the type %s, but its credential is for another platform; %s",
               job->name, wanted, tb_platform_keys_hint);
    if (!was_wrong)
        tb_log(TB_ERROR, "%s", err->text);
    return false;
}

tb_status_t tb_channel_jobs_connect(tb_channel_jobs_t *jobs, tb_str_t platform, tb_str_t channel,
                                    tb_str_t job_id, tb_channel_stream_t *stream, tb_err_t *err) {
    if (jobs->is_stopped) {
        tb_err_set(err, "the controller is stopping; try again once it is back");
        return TB_STATUS_UNAVAILABLE;
    }
    tb_job_t *scheduled =
        tb_scheduler_authenticate(jobs->scheduler, TB_JOB_CHANNEL, channel, job_id);
    if (!scheduled) {
        tb_err_set(err, "no Job with this id is wanted for this channel");
        return TB_STATUS_DENIED;
    }
    tb_channel_job_t *job = tb_job_data(scheduled);
    if (!check_platform(job, platform, err)) {
        /* Another Job would do no better, so this Job stays, and keeps trying. */
        tb_job_called(scheduled);
        tb_job_set_health(scheduled, TB_HEALTH_BAD_CREDENTIAL);
        return TB_STATUS_UNKNOWN;
    }
    end_stream(job, "another stream with this Job's id has taken its place");
    tb_job_called(scheduled);
    job->stream = stream;
    job->has_credential = platform.len > 0;
    job->connection = ++jobs->last_connection;
    stream->job = job;
    tb_log(TB_INFO, "channel \"%s\": its Job has connected", job->name);
    return TB_STATUS_ACCEPTED;
}

bool tb_channel_job_is_online(const tb_channel_job_t *job) {
    return job && job->is_online;
}

static tb_job_health_t health_of(const tb_channel_job_t *job, bool has_error) {
    if (has_error)
        return job->has_credential ? TB_HEALTH_PLATFORM_REFUSED : TB_HEALTH_BAD_CREDENTIAL;
    return job->is_online ? TB_HEALTH_ONLINE : TB_HEALTH_CONNECTING;
}

void tb_channel_job_report(tb_channel_job_t *job, bool is_online, tb_str_t error) {
    if (error.len > 0)
        tb_log(TB_ERROR, "channel \"%s\": %.*s", job->name,
               TB_FMT(tb_utf8_cut(error, ERROR_SHOWN_MAX)));
    else if (job->scheduled && job->is_online != is_online)
        tb_log(TB_INFO, "channel \"%s\" is %s", job->name, is_online ? "online" : "offline");
    job->is_online = is_online;
    if (job->scheduled)
        tb_job_set_health(job->scheduled, health_of(job, error.len > 0));
}

/* ---- What the scheduler tells ---- */

static tb_channel_job_t *add_channel(tb_channel_jobs_t *jobs, tb_str_t name) {
    tb_channel_job_t *job = add_job(jobs, &jobs->list, name);
    if (!channel_of(job)->allow_from.is_limited)
        tb_log(TB_WARN, "channel \"%s\" takes messages from anyone; set %s to limit that",
               job->name, tb_launcher_traits(tb_host_conf(jobs->host))->allow_from_name);
    return job;
}

static void *on_job_created(void *jobs, tb_job_t *scheduled) {
    const tb_str_t name = tb_str(tb_job_get_ref(scheduled)->name);
    tb_channel_job_t *job = tb_channel_jobs_find(jobs, name);
    if (!job)
        job = add_channel(jobs, name);
    job->scheduled = scheduled;
    return job;
}

static bool job_still_fits(void *data) {
    const tb_channel_job_t *job = data;
    return strcmp(channel_of(job)->launch.revision, tb_job_get_ref(job->scheduled)->revision) == 0;
}

/* Unless the channel has changed, the scheduler creates its next Job at once. */
static void on_job_retired(void *data, tb_job_retirement_t why, const tb_job_state_t *report) {
    tb_channel_job_t *job = data;
    if (report && report->lingers) {
        if (job->is_online)
            tb_job_set_health(job->scheduled, TB_HEALTH_CONNECTING);
        end_stream(job, "this Job has been told to exit");
        return;
    }
    if (why != TB_JOB_OUTDATED) {
        close_stream(job, "this Job has been given up");
        return;
    }
    end_stream(job, "the channel has changed");
    tb_list_remove(&job->link);
    free(job);
}

tb_channel_jobs_t *tb_channel_jobs_new(tb_host_t *host, tb_scheduler_t *scheduler,
                                       const tb_inbox_file_t *file) {
    static const tb_job_owner_t owner = {
        .created = on_job_created, .still_fits = job_still_fits, .retired = on_job_retired};
    tb_channel_jobs_t *jobs = tb_alloc(sizeof *jobs);
    *jobs = (tb_channel_jobs_t){.host = host, .scheduler = scheduler, .file = file};
    tb_list_init(&jobs->list);
    tb_list_init(&jobs->leaving);
    tb_scheduler_set_owner(scheduler, TB_JOB_CHANNEL, &owner, jobs);
    return jobs;
}

void tb_channel_jobs_free(tb_channel_jobs_t *jobs) {
    TB_LIST_EACH (link, &jobs->list)
        free(JOB_OF(link));
    free(jobs);
}
