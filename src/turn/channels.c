/* Each channel has one Job at all times. */
#include "turn/state.h"

#include <stdlib.h>
#include <string.h>

/* Discord resets a token that connects afresh more often than every 86 s, all day long. */
#define FIRST_DELAY TB_SECOND
#define LONGEST_DELAY (300 * TB_SECOND)
/* A Job that lived this long starts the backoff afresh. */
#define STABLE_AFTER (600 * TB_SECOND)

typedef struct {
    tb_link_t link;
    tb_job_ref_t ref;
    bool was_adopted;
    bool is_held; /* Until `start`. */
    tb_ms_t start, delay;
} channel_job_t;

#define JOB_OF(each) TB_OWNER(each, channel_job_t, link)

static channel_job_t *find(const tb_engine_t *engine, const char *name) {
    TB_LIST_EACH (link, &engine->channels)
        if (strcmp(JOB_OF(link)->ref.name, name) == 0)
            return JOB_OF(link);
    return NULL;
}

void tb_channels_configure(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->channels) {
        channel_job_t *job = JOB_OF(link);
        const tb_channel_t *channel = tb_conf_channel(engine->conf, tb_str(job->ref.name));
        if (channel && strcmp(channel->launch.revision, job->ref.revision) == 0)
            continue;
        tb_list_remove(link);
        free(job);
        engine->host->jobs_changed();
    }
    for (size_t i = 0; i < engine->conf->channel_count; i++) {
        const tb_channel_t *channel = &tb_conf_channels(engine->conf)[i];
        if (channel->launch.flaw[0] || find(engine, channel->name))
            continue;
        channel_job_t *job = tb_alloc(sizeof *job);
        job->ref = tb_job_ref(TB_JOB_CHANNEL, channel->name, channel->launch.revision,
                              engine->host->new_id().hex);
        job->start = engine->host->now();
        tb_list_append(&engine->channels, &job->link);
        engine->host->jobs_changed();
    }
}

bool tb_channels_adopt(tb_engine_t *engine, const tb_job_ref_t *ref) {
    channel_job_t *job = find(engine, ref->name);
    if (!job || job->was_adopted || strcmp(job->ref.revision, ref->revision) != 0)
        return false;
    job->ref = *ref;
    job->was_adopted = true;
    return true;
}

void tb_channels_job_ended(tb_engine_t *engine, const tb_job_state_t *state) {
    channel_job_t *job = find(engine, state->ref.name);
    if (!job || strcmp(job->ref.id, state->ref.id) != 0)
        return;
    const tb_ms_t now = engine->host->now();
    job->delay =
        tb_backoff(now - job->start < STABLE_AFTER ? job->delay : 0, FIRST_DELAY, LONGEST_DELAY);
    job->start = now + job->delay;
    job->is_held = true;
    tb_str_copy(job->ref.id, sizeof job->ref.id, tb_str(engine->host->new_id().hex));
    tb_log(TB_WARN, "the Job of channel \"%s\" %s; starting another in %g s", job->ref.name,
           state->cause, TB_SECONDS(job->delay));
    tb_engine_wake_by(engine, job->start);
    engine->host->jobs_changed();
}

void tb_channels_tick(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->channels) {
        channel_job_t *job = JOB_OF(link);
        if (job->is_held && engine->host->now() >= job->start) {
            job->is_held = false;
            engine->host->jobs_changed();
        } else if (job->is_held) {
            tb_engine_wake_by(engine, job->start);
        }
    }
}

void tb_channels_wanted(const tb_engine_t *engine, tb_buf_t *refs) {
    TB_LIST_EACH (link, &engine->channels)
        if (!JOB_OF(link)->is_held)
            tb_buf_add(refs, TB_BYTES_OF(JOB_OF(link)->ref));
}

void tb_channels_free(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->channels)
        free(JOB_OF(link));
}
