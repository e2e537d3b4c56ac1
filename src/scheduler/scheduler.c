#include "scheduler/scheduler.h"

#include "conf/launcher_traits.h"
#include "core/list.h"
#include "core/map.h"
#include "scheduler/rules.h"

#include <stdlib.h>

#define JOB_TYPES (TB_JOB_CHANNEL + 1)
/* A failure this long after the Job's start begins a new backoff. */
#define STABLE_AFTER (600 * TB_SECOND)

/* A model or a channel: what lasts from one of its Jobs to the next. */
typedef struct {
    char name[TB_NAME_SIZE];
    tb_job_type_t type;
    tb_job_t *job; /* The Job that is not retiring, or NULL. */
    tb_ms_t delay, next_start;
    tb_job_totals_t totals;
    tb_job_health_t health;
    uint32_t report_number;                 /* See tb_health_report_t. */
    char health_revision[TB_REVISION_SIZE]; /* Of the Job that showed it. */
} subject_t;

typedef enum { BACKING_OFF, STARTING, READY, RETIRING } state_t;

struct tb_job {
    tb_link_t link;
    tb_scheduler_t *scheduler;
    subject_t *subject;
    tb_job_ref_t ref;
    state_t state;
    tb_ms_t deadline; /* When BACKING_OFF or STARTING ends; otherwise TB_NEVER. */
    bool has_called, has_exited;
    unsigned holds;
    void *data;
};

struct tb_scheduler {
    tb_host_t *host;
    void (*wanted_changed)(void);
    bool awaits_adoption, channels_run_elsewhere;
    tb_list_t jobs;
    struct {
        const tb_job_owner_t *owner;
        void *owner_ctx;
        tb_map_t subjects;
    } types[JOB_TYPES];
};

#define JOB_OF(each) TB_OWNER(each, tb_job_t, link)

static const tb_conf_t *conf_of(const tb_scheduler_t *scheduler) {
    return tb_host_conf(scheduler->host);
}

static bool jobs_are_external(const tb_scheduler_t *scheduler) {
    return tb_launcher_traits(conf_of(scheduler))->jobs_are_external;
}

static tb_job_rules_t rules_of(const tb_job_t *job) {
    return tb_job_rules(conf_of(job->scheduler), job->subject->type);
}

static const tb_job_owner_t *owner_of(const tb_job_t *job) {
    return job->scheduler->types[job->subject->type].owner;
}

/* ---- Subjects ---- */

/* NULL if the catalog has no such subject. */
static const tb_launch_t *find_launch(const tb_scheduler_t *scheduler, tb_job_type_t type,
                                      const char *name) {
    const tb_job_ref_t ref = tb_job_ref(type, name, "", "");
    return tb_job_ref_launch(&ref, conf_of(scheduler));
}

static subject_t *need_subject(tb_scheduler_t *scheduler, tb_job_type_t type, const char *name) {
    subject_t *subject = tb_map_get(&scheduler->types[type].subjects, name);
    if (!subject) {
        subject = tb_alloc(sizeof *subject);
        tb_str_copy(subject->name, sizeof subject->name, tb_str(name));
        subject->type = type;
        tb_map_add(&scheduler->types[type].subjects, subject);
    }
    return subject;
}

tb_job_totals_t tb_scheduler_totals(const tb_scheduler_t *scheduler, tb_job_type_t type,
                                    const char *name) {
    const subject_t *subject = tb_map_get(&scheduler->types[type].subjects, name);
    return subject ? subject->totals : (tb_job_totals_t){0};
}

void tb_job_set_health(const tb_job_t *job, tb_job_health_t health) {
    const tb_launch_t *launch = tb_job_ref_launch(&job->ref, conf_of(job->scheduler));
    if (!launch || strcmp(launch->revision, job->ref.revision) != 0)
        return;
    job->subject->health = health;
    job->subject->report_number += tb_conf_has_database(conf_of(job->scheduler));
    memcpy(job->subject->health_revision, job->ref.revision, sizeof job->ref.revision);
}

static void add_health(const tb_scheduler_t *scheduler, tb_job_type_t type, const char *name,
                       tb_buf_t *reports) {
    const subject_t *subject = tb_map_get(&scheduler->types[type].subjects, name);
    if (!subject || subject->health == TB_HEALTH_UNKNOWN)
        return;
    if (type == TB_JOB_CHANNEL && !subject->job)
        return; /* Another replica runs the channels. */
    tb_health_report_t report = {.type = (uint8_t)type, .health = (uint8_t)subject->health};
    memcpy(report.report_number, &subject->report_number, sizeof report.report_number);
    memcpy(report.name, subject->name, sizeof report.name);
    memcpy(report.revision, subject->health_revision, sizeof report.revision);
    tb_buf_add(reports, TB_BYTES_OF(report));
}

void tb_scheduler_health(const tb_scheduler_t *scheduler, tb_buf_t *reports) {
    const tb_conf_t *conf = conf_of(scheduler);
    for (size_t i = 0; i < conf->model_count; i++)
        add_health(scheduler, TB_JOB_LLM, conf->models[i].name, reports);
    for (size_t i = 0; i < conf->channel_count; i++)
        add_health(scheduler, TB_JOB_CHANNEL, tb_conf_channels(conf)[i].name, reports);
}

/* ---- Starting ---- */

static tb_job_t *add_job(tb_scheduler_t *scheduler, subject_t *subject, const char *revision,
                         const char *id) {
    tb_job_t *job = tb_alloc(sizeof *job);
    job->scheduler = scheduler;
    job->subject = subject;
    job->ref = tb_job_ref(subject->type, subject->name, revision, id);
    subject->job = job;
    tb_list_append(&scheduler->jobs, &job->link);
    job->data = owner_of(job)->created(scheduler->types[subject->type].owner_ctx, job);
    return job;
}

/* An external Job has no deadline, because no other Job could be started in its place. */
static void await_call(tb_job_t *job) {
    const tb_ms_t limit =
        job->has_called ? conf_of(job->scheduler)->turns.start_timeout : rules_of(job).start_limit;
    job->state = STARTING;
    job->deadline = jobs_are_external(job->scheduler)
                        ? TB_NEVER
                        : tb_host_deadline_in(job->scheduler->host, limit);
}

static void start(tb_job_t *job) {
    job->subject->totals.starts++;
    await_call(job);
    job->scheduler->wanted_changed();
}

tb_job_t *tb_scheduler_need(tb_scheduler_t *scheduler, tb_job_type_t type, const char *name) {
    subject_t *subject = need_subject(scheduler, type, name);
    if (subject->job)
        return subject->job;
    const tb_launch_t *launch = find_launch(scheduler, type, name);
    if (jobs_are_external(scheduler)) {
        await_call(add_job(scheduler, subject, launch->revision, launch->job_id));
        return subject->job;
    }
    tb_job_t *job =
        add_job(scheduler, subject, launch->revision, tb_host_new_id(scheduler->host).hex);
    if (tb_host_now(scheduler->host) >= subject->next_start) {
        start(job);
    } else {
        job->state = BACKING_OFF;
        job->deadline = subject->next_start;
        tb_host_wake_by(scheduler->host, job->deadline);
    }
    return job;
}

static void need_permanent_jobs(tb_scheduler_t *scheduler) {
    if (scheduler->channels_run_elsewhere)
        return;
    const tb_conf_t *conf = conf_of(scheduler);
    const tb_channel_t *channels = tb_conf_channels(conf);
    for (size_t i = 0; i < conf->channel_count && !scheduler->awaits_adoption; i++)
        if (tb_launch_is_usable(&channels[i].launch))
            tb_scheduler_need(scheduler, TB_JOB_CHANNEL, channels[i].name);
}

static bool adopt(tb_scheduler_t *scheduler, const tb_job_ref_t *ref) {
    if (ref->type == TB_JOB_CHANNEL && scheduler->channels_run_elsewhere)
        return false;
    const tb_launch_t *launch = tb_job_ref_launch(ref, conf_of(scheduler));
    if (!launch || !tb_launch_is_usable(launch) || strcmp(launch->revision, ref->revision) != 0)
        return false;
    subject_t *subject = need_subject(scheduler, (tb_job_type_t)ref->type, ref->name);
    if (subject->job)
        return false;
    await_call(add_job(scheduler, subject, ref->revision, ref->id));
    return true;
}

size_t tb_scheduler_adopt(tb_scheduler_t *scheduler, const tb_job_state_t *found, size_t count) {
    size_t adopted = 0;
    for (size_t i = 0; i < count; i++)
        adopted += !found[i].ended && adopt(scheduler, &found[i].ref);
    scheduler->awaits_adoption = false;
    need_permanent_jobs(scheduler);
    scheduler->wanted_changed();
    return adopted;
}

bool tb_scheduler_awaits_adoption(const tb_scheduler_t *scheduler) {
    return scheduler->awaits_adoption;
}

/* ---- Running ---- */

/* The name is shown only if it is one of ours, since a caller may send its id in that place. */
static void log_refused_job(const tb_scheduler_t *scheduler, tb_job_type_t type, const char *name) {
    const char *noun = type == TB_JOB_LLM ? "model" : "channel";
    if (!name)
        tb_host_warn(scheduler->host, "Jobs with an unknown name",
                     "refused a Job whose %s is not configured; correct its name, or stop that Job",
                     noun);
    else
        tb_host_warn(scheduler->host, "Jobs with a wrong id",
                     "refused a Job of %s \"%s\", since its id is wrong or no longer in use; %s",
                     noun, name,
                     jobs_are_external(scheduler) ? "give it the id that is in job_id_file"
                                                  : "a Job that was replaced exits by itself");
}

tb_job_t *tb_scheduler_authenticate(tb_scheduler_t *scheduler, tb_job_type_t type, tb_str_t name,
                                    tb_str_t id) {
    char text[TB_NAME_SIZE];
    if (!tb_str_copy(text, sizeof text, name) || strlen(text) != name.len ||
        !find_launch(scheduler, type, text)) {
        log_refused_job(scheduler, type, NULL);
        return NULL;
    }
    /* An external Job may call before any work has needed it. */
    tb_job_t *job = jobs_are_external(scheduler) ? tb_scheduler_need(scheduler, type, text)
                                                 : need_subject(scheduler, type, text)->job;
    if (job && job->state != BACKING_OFF && tb_secret_eq(id, tb_str(job->ref.id)))
        return job;
    log_refused_job(scheduler, type, text);
    return NULL;
}

void tb_job_called(tb_job_t *job) {
    job->state = READY;
    job->deadline = TB_NEVER;
    job->has_called = true;
}

void tb_job_disconnected(tb_job_t *job) {
    if (job->state == READY)
        await_call(job);
}

void *tb_job_data(const tb_job_t *job) {
    return job->data;
}

const tb_job_ref_t *tb_job_get_ref(const tb_job_t *job) {
    return &job->ref;
}

bool tb_job_has_called(const tb_job_t *job) {
    return job->has_called;
}

bool tb_job_is_retiring(const tb_job_t *job) {
    return job->state == RETIRING;
}

bool tb_job_has_time_to_start(const tb_job_t *job) {
    return job->state == BACKING_OFF ||
           (job->state == STARTING && tb_host_now(job->scheduler->host) < job->deadline);
}

void tb_scheduler_wanted(const tb_scheduler_t *scheduler, tb_buf_t *refs) {
    TB_LIST_EACH (link, &scheduler->jobs)
        if (JOB_OF(link)->state != BACKING_OFF)
            tb_buf_add(refs, TB_BYTES_OF(JOB_OF(link)->ref));
}

/* ---- Retiring ---- */

void tb_job_hold(tb_job_t *job) {
    job->holds++;
}

void tb_job_release(tb_job_t *job) {
    if (--job->holds > 0 || job->state != RETIRING)
        return;
    tb_list_remove(&job->link);
    job->scheduler->wanted_changed();
    free(job);
}

/* May free the Job. */
static void retire(tb_job_t *job, tb_job_retirement_t why, const tb_job_state_t *report) {
    if (job->state != RETIRING)
        job->subject->job = NULL;
    job->state = RETIRING;
    job->deadline = TB_NEVER;
    tb_job_hold(job);
    owner_of(job)->retired(job->data, why, report);
    tb_job_release(job);
}

/* A Job that was never started, or has been replaced already, does not delay the next one. */
static void delay_next_job(const tb_job_t *job) {
    if (job->state == BACKING_OFF || job->state == RETIRING)
        return;
    subject_t *subject = job->subject;
    const tb_job_rules_t rules = rules_of(job);
    const tb_ms_t now = tb_host_now(job->scheduler->host);
    const bool keeps_failing = now - subject->next_start < STABLE_AFTER;
    subject->delay =
        tb_backoff(keeps_failing ? subject->delay : 0, rules.first_delay, rules.longest_delay);
    subject->next_start = now + subject->delay;
}

void tb_job_retire(tb_job_t *job) {
    retire(job, TB_JOB_GIVEN_UP, NULL);
}

void tb_job_fail(tb_job_t *job) {
    delay_next_job(job);
    tb_job_retire(job);
}

/* `cause` continues the words "the Job". */
static void replace_permanent_job(tb_job_t *job, const char *cause, const tb_job_state_t *report) {
    tb_scheduler_t *scheduler = job->scheduler;
    const subject_t *subject = job->subject;
    delay_next_job(job);
    retire(job, report ? TB_JOB_EXITED : TB_JOB_GIVEN_UP, report);
    tb_log(TB_WARN, "the Job of %s \"%s\" %s; starting another in %g s",
           tb_job_subjects[subject->type], subject->name, cause, TB_SECONDS(subject->delay));
    tb_scheduler_need(scheduler, subject->type, subject->name);
}

static void handle_exit(tb_job_t *job, const tb_job_state_t *report) {
    job->has_exited = true;
    job->subject->totals.failures += report->failed;
    /* A Job that was told to exit, or has been replaced, says nothing about the next one. */
    if (report->failed && !report->lingers && job->state != RETIRING)
        tb_job_set_health(job, report->was_refused ? TB_HEALTH_JOB_REFUSED : TB_HEALTH_JOB_FAILED);
    if (report->was_outdated && rules_of(job).is_permanent) {
        tb_scheduler_t *scheduler = job->scheduler;
        retire(job, TB_JOB_EXITED, report);
        need_permanent_jobs(scheduler);
        return;
    }
    if (rules_of(job).is_permanent) {
        replace_permanent_job(job, report->cause, report);
        return;
    }
    if (report->failed || !job->has_called)
        delay_next_job(job);
    retire(job, TB_JOB_EXITED, report);
}

void tb_scheduler_job_exited(tb_scheduler_t *scheduler, const tb_job_state_t *report) {
    TB_LIST_EACH (link, &scheduler->jobs) {
        tb_job_t *job = JOB_OF(link);
        if (!job->has_exited && strcmp(job->ref.id, report->ref.id) == 0) {
            handle_exit(job, report);
            return;
        }
    }
}

static void retire_outdated(tb_job_t *job) {
    /* The operator may have corrected the channel, so its new Job does not wait for minutes. */
    if (rules_of(job).is_permanent)
        job->subject->delay = job->subject->next_start = 0;
    retire(job, TB_JOB_OUTDATED, NULL);
}

void tb_scheduler_configure(tb_scheduler_t *scheduler) {
    TB_LIST_EACH (link, &scheduler->jobs) {
        tb_job_t *job = JOB_OF(link);
        if (job->state != RETIRING && (!tb_job_ref_launch(&job->ref, conf_of(scheduler)) ||
                                       !owner_of(job)->still_fits(job->data)))
            retire_outdated(job);
    }
    need_permanent_jobs(scheduler);
}

void tb_scheduler_want_channel_jobs(tb_scheduler_t *scheduler, bool are_wanted) {
    scheduler->channels_run_elsewhere = !are_wanted;
    TB_LIST_EACH (link, &scheduler->jobs) {
        tb_job_t *job = JOB_OF(link);
        if (!are_wanted && job->subject->type == TB_JOB_CHANNEL && job->state != RETIRING)
            retire_outdated(job);
    }
    need_permanent_jobs(scheduler);
}

/* ---- Deadlines ---- */

static void end_backoff(tb_job_t *job) {
    if (rules_of(job).is_permanent || owner_of(job)->has_waiting_work(job->data))
        start(job);
    else
        tb_job_retire(job);
}

static void handle_missed_call(tb_job_t *job) {
    if (rules_of(job).is_permanent) {
        tb_job_set_health(job, TB_HEALTH_JOB_NOT_STARTED);
        tb_err_t cause;
        tb_err_set(&cause, "has not called in time; %s",
                   tb_launcher_traits(conf_of(job->scheduler))->silent_channel_hint);
        replace_permanent_job(job, cause.text, NULL);
    } else if (!owner_of(job)->has_waiting_work(job->data)) {
        tb_log(TB_WARN, "the Job of %s \"%s\" did not ask for work in time, and is given up",
               tb_job_subjects[job->subject->type], job->subject->name);
        tb_job_set_health(job, TB_HEALTH_JOB_NOT_STARTED);
        tb_job_fail(job);
    }
}

void tb_scheduler_tick(tb_scheduler_t *scheduler) {
    const tb_ms_t now = tb_host_now(scheduler->host);
    TB_LIST_EACH (link, &scheduler->jobs) {
        tb_job_t *job = JOB_OF(link);
        if (now < job->deadline)
            tb_host_wake_by(scheduler->host, job->deadline);
        else if (job->state == BACKING_OFF)
            end_backoff(job);
        else
            handle_missed_call(job);
    }
}

/* ---- The scheduler ---- */

tb_scheduler_t *tb_scheduler_new(tb_host_t *host, void (*wanted_changed)(void)) {
    tb_scheduler_t *scheduler = tb_alloc(sizeof *scheduler);
    scheduler->host = host;
    scheduler->wanted_changed = wanted_changed;
    scheduler->awaits_adoption = tb_launcher_traits(tb_host_conf(host))->jobs_outlive_server;
    tb_list_init(&scheduler->jobs);
    return scheduler;
}

void tb_scheduler_set_owner(tb_scheduler_t *scheduler, tb_job_type_t type,
                            const tb_job_owner_t *owner, void *ctx) {
    scheduler->types[type].owner = owner;
    scheduler->types[type].owner_ctx = ctx;
}

void tb_scheduler_free(tb_scheduler_t *scheduler) {
    TB_LIST_EACH (link, &scheduler->jobs)
        free(JOB_OF(link));
    for (size_t type = 0; type < JOB_TYPES; type++) {
        tb_map_t *subjects = &scheduler->types[type].subjects;
        for (subject_t *subject; (subject = tb_map_any(subjects)); free(subject))
            tb_map_remove(subjects, subject);
    }
    free(scheduler);
}
