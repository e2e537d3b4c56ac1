/* The scheduler decides which Jobs should exist. It starts none itself: the launcher is sent the
 * list of wanted Jobs, starts and stops processes or pods to match it, and reports those that end.
 *
 * LLM Jobs and Channel Jobs have one life cycle:
 *
 *     needed ──► BACKING_OFF ──► STARTING ◄──► READY
 *                     │             │            │
 *                     └─────────────┴────────────┴──► RETIRING ──► removed
 *
 * A Job serves one subject, which is a model or a channel, and each subject has at most one Job
 * that is not retiring. A Job is STARTING from the moment that it is wanted until it calls, and
 * again if it loses its stream. It retires when it exits, when its subject changes, or when it
 * fails. A failure makes the subject's next Job back off, for longer each time. A server that
 * restarts adopts the running Jobs that are up to date, as STARTING.
 *
 * The two types differ only in their rules: an LLM Job is started when a turn needs it, and a
 * channel has a Job at all times. What a Job does is the business of its owner, which is the
 * dispatcher (turn/dispatcher.h) or the inbox (inbox/channel_jobs.h). */
#pragma once

#include "host/host.h"
#include "process/protocol.h"

typedef struct tb_scheduler tb_scheduler_t;
typedef struct tb_job tb_job_t;

/* ---- For the engine and the launcher ---- */

/* `wanted_changed` is called whenever tb_scheduler_wanted has a new answer. Set both owners, and
 * then call tb_scheduler_configure. */
tb_scheduler_t *tb_scheduler_new(tb_host_t *host, void (*wanted_changed)(void));
void tb_scheduler_free(tb_scheduler_t *scheduler); /* Tells no owner. */
/* Retires the Jobs whose subjects have changed or gone, and gives each channel a Job. */
void tb_scheduler_configure(tb_scheduler_t *scheduler);
/* Only the replica that runs the channels wants their Jobs. The others retire theirs as outdated.
 */
void tb_scheduler_want_channel_jobs(tb_scheduler_t *scheduler, bool are_wanted);
void tb_scheduler_tick(tb_scheduler_t *scheduler);

/* True until tb_scheduler_adopt, if Jobs can outlive a server. No Job may be needed meanwhile. */
bool tb_scheduler_awaits_adoption(const tb_scheduler_t *scheduler);
/* Adopts those of the Jobs that are running and up to date, and returns how many. */
size_t tb_scheduler_adopt(tb_scheduler_t *scheduler, const tb_job_state_t *found, size_t count);
/* Appends a tb_job_ref_t for each Job that should exist. */
void tb_scheduler_wanted(const tb_scheduler_t *scheduler, tb_buf_t *refs);
void tb_scheduler_job_exited(tb_scheduler_t *scheduler, const tb_job_state_t *report);

/* Appends a tb_health_report_t for each model and channel of which there is news. */
void tb_scheduler_health(const tb_scheduler_t *scheduler, tb_buf_t *reports);

typedef struct {
    uint64_t starts, failures;
} tb_job_totals_t;

tb_job_totals_t tb_scheduler_totals(const tb_scheduler_t *scheduler, tb_job_type_t type,
                                    const char *name);

/* ---- For the owners ---- */

typedef enum {
    TB_JOB_OUTDATED, /* Its subject has changed or gone. */
    TB_JOB_EXITED,
    TB_JOB_GIVEN_UP, /* It did not do its work, or nothing needs it any more. */
} tb_job_retirement_t;

typedef struct {
    /* Returns the owner's own object for a new Job. The other callbacks get that as `data`. */
    void *(*created)(void *ctx, tb_job_t *job);
    /* After a reload: whether the Job can go on serving its subject, which still exists. */
    bool (*still_fits)(void *data);
    /* Only for Jobs that start on demand. Work that waits has deadlines of its own, so the owner
     * then decides when to give the Job up. */
    bool (*has_waiting_work)(const void *data);
    /* The Job must get no more work, and is removed after this call unless it is held. There is a
     * `report` for TB_JOB_EXITED. A Job that is held may be retired again, as when it exits. */
    void (*retired)(void *data, tb_job_retirement_t why, const tb_job_state_t *report);
} tb_job_owner_t;

void tb_scheduler_set_owner(tb_scheduler_t *scheduler, tb_job_type_t type,
                            const tb_job_owner_t *owner, void *ctx);
/* The subject's Job, which is made if it has none. The subject must be in the catalog. */
tb_job_t *tb_scheduler_need(tb_scheduler_t *scheduler, tb_job_type_t type, const char *name);
/* For a caller that says it is a Job. NULL unless `id` is that of the subject's present Job. */
tb_job_t *tb_scheduler_authenticate(tb_scheduler_t *scheduler, tb_job_type_t type, tb_str_t name,
                                    tb_str_t id);

void *tb_job_data(const tb_job_t *job);
const tb_job_ref_t *tb_job_get_ref(const tb_job_t *job);
bool tb_job_has_called(const tb_job_t *job);
bool tb_job_is_retiring(const tb_job_t *job);
/* True while it backs off, or is starting and has not used up its time for that. */
bool tb_job_has_time_to_start(const tb_job_t *job);

void tb_job_called(tb_job_t *job);       /* It is READY. */
void tb_job_disconnected(tb_job_t *job); /* It is STARTING again, and must call in time. */
/* Is ignored if the Job's subject has changed since the Job was made. */
void tb_job_set_health(const tb_job_t *job, tb_job_health_t health);
void tb_job_retire(tb_job_t *job);
/* Retires the Job, and makes the subject's next Job back off. */
void tb_job_fail(tb_job_t *job);
/* A retiring Job stays wanted while it is held, so that it can finish its work. */
void tb_job_hold(tb_job_t *job);
void tb_job_release(tb_job_t *job);
