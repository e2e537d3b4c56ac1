/* Each channel has one Job at all times, and that has one stream. */
#include "core/utf8.h"
#include "inbox/state.h"

#include <stdlib.h>
#include <string.h>

/* Discord resets a token that connects afresh more often than every 86 s, all day long. */
#define FIRST_DELAY TB_SECOND
#define LONGEST_DELAY (300 * TB_SECOND)
/* A Job that lived this long starts the backoff afresh. */
#define STABLE_AFTER (600 * TB_SECOND)
#define ERROR_SHOWN_MAX 700

typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* Holds the ack itself. */
    tb_message_ref_t ref;
    uint64_t needs;
} ack_t;

#define JOB_OF(each) TB_OWNER(each, tb_channel_job_t, link)

tb_channel_job_t *tb_channel_job(const tb_engine_t *engine, tb_str_t name) {
    TB_LIST_EACH (link, &engine->channels)
        if (tb_str_is(name, JOB_OF(link)->ref.name))
            return JOB_OF(link);
    return NULL;
}

tb_channel_stream_t *tb_channel_courier(const tb_engine_t *engine, tb_str_t name) {
    const tb_channel_job_t *job = tb_channel_job(engine, name);
    return job ? job->stream : NULL;
}

static void await_courier(tb_channel_job_t *job) {
    tb_engine_t *engine = job->engine;
    const bool is_pod = engine->conf->launcher == TB_LAUNCHER_KUBERNETES;
    const tb_ms_t wait = engine->conf->turns.start_timeout + (is_pod ? TB_PREDECESSOR_LIMIT : 0);
    job->due = job->is_external ? TB_NEVER : engine->host->now() + wait;
    tb_engine_wake_by(engine, job->due);
}

/* ---- Acknowledgements ---- */

static void drop_ack(tb_link_t *link) {
    tb_list_remove(link);
    tb_pool_free(TB_OWNER(link, ack_t, link)->pool);
}

static void send_acks(const tb_channel_job_t *job) {
    TB_LIST_EACH (link, &job->acks) {
        const ack_t *ack = TB_OWNER(link, ack_t, link);
        if (ack->needs > job->engine->mail.stored)
            return;
        job->stream->ack(job->stream, ack->ref);
        drop_ack(link);
    }
}

void tb_channel_ack(tb_channel_job_t *job, tb_message_ref_t ref) {
    TB_LIST_EACH (link, &job->acks) {
        if (ref.message_id.len > 0 && tb_message_ref_eq(TB_OWNER(link, ack_t, link)->ref, ref))
            return;
    }
    tb_pool_t *pool = tb_pool_new();
    ack_t *ack = TB_NEW(pool, ack_t, 1);
    *ack = (ack_t){.pool = pool,
                   .ref = tb_message_ref_copy(pool, ref),
                   .needs = tb_inbox_file_mark(job->engine)};
    tb_list_append(&job->acks, &ack->link);
    send_acks(job);
}

void tb_channels_stored(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->channels)
        send_acks(JOB_OF(link));
}

/* ---- Streams ---- */

void tb_channel_stream_disconnect(tb_channel_stream_t *stream) {
    tb_channel_job_t *job = stream->job;
    if (!job)
        return;
    stream->job = NULL;
    job->stream = NULL;
    job->stats.online = 0;
    TB_LIST_EACH (link, &job->acks)
        drop_ack(link);
    tb_replies_unsend(job->engine, job->ref.name);
    await_courier(job);
}

/* If the Job is no longer wanted it learns that when it calls again. */
static void hang_up(tb_channel_job_t *job, const char *cause) {
    tb_channel_stream_t *stream = job->stream;
    if (!stream)
        return;
    tb_channel_stream_disconnect(stream);
    stream->close(stream, TB_STATUS_UNAVAILABLE, cause);
}

static tb_status_t admit(const tb_engine_t *engine, const tb_channel_job_t *job, tb_str_t type,
                         tb_str_t job_id, tb_err_t *err) {
    if (engine->is_starting || !engine->mail.is_restored) {
        tb_err_set(err, "the controller is still starting; try again");
        return TB_STATUS_UNAVAILABLE;
    }
    if (!job || job->is_held || !tb_secret_eq(job_id, tb_str(job->ref.id))) {
        tb_err_set(err, "no Job with this id is wanted for this channel");
        return TB_STATUS_DENIED;
    }
    const char *wanted =
        tb_platform_names[tb_conf_channel(engine->conf, tb_str(job->ref.name))->type];
    if (type.len == 0 || tb_str_is(type, wanted))
        return TB_STATUS_ACCEPTED;
    tb_err_set(err,
               "channel \"%s\" has the type %s, but its credential is for another platform; "
               "Discord needs the key bot-token, and Slack needs bot-token and app-token",
               job->ref.name, wanted);
    return TB_STATUS_UNKNOWN;
}

void tb_channel_stream_connect(tb_engine_t *engine, tb_str_t type, tb_str_t name, tb_str_t job_id,
                               tb_channel_stream_t *stream) {
    tb_channel_job_t *job = tb_channel_job(engine, name);
    tb_err_t err;
    const tb_status_t status = admit(engine, job, type, job_id, &err);
    if (status == TB_STATUS_UNKNOWN) {
        /* Another Job would do no better, and this one keeps trying. */
        if (!job->has_wrong_type)
            tb_log(TB_ERROR, "%s", err.text);
        job->due = TB_NEVER;
        job->has_wrong_type = true;
    }
    if (status != TB_STATUS_ACCEPTED) {
        stream->close(stream, status, err.text);
        return;
    }
    hang_up(job, "another stream with this Job's id has taken its place");
    job->has_wrong_type = false;
    job->stream = stream;
    stream->job = job;
    tb_log(TB_INFO, "channel \"%s\": its Job has connected", job->ref.name);
    tb_pool_t *pool = tb_pool_new();
    size_t count;
    const tb_message_ref_t *last = tb_inbox_file_chats(engine, job->ref.name, pool, &count);
    stream->welcome(stream, last, count, &tb_conf_channel(engine->conf, name)->allow_from);
    tb_pool_free(pool);
    tb_replies_review(engine);
    tb_messages_show_work(job);
}

void tb_channel_stream_status(tb_channel_stream_t *stream, bool is_online, tb_str_t error) {
    tb_channel_job_t *job = stream->job;
    if (error.len > 0)
        tb_log(TB_ERROR, "channel \"%s\": %.*s", job->ref.name,
               TB_FMT(tb_utf8_cut(error, ERROR_SHOWN_MAX)));
    else if (job->stats.online != is_online)
        tb_log(TB_INFO, "channel \"%s\" is %s", job->ref.name, is_online ? "online" : "offline");
    job->stats.online = is_online;
}

bool tb_mail_is_busy(const tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->channels)
        if (JOB_OF(link)->stats.online && (tb_inbox_file_mark(engine) > engine->mail.stored ||
                                           tb_replies_count(engine, JOB_OF(link)->ref.name) > 0))
            return true;
    return false;
}

/* ---- Jobs ---- */

static void add_job(tb_engine_t *engine, const tb_channel_t *channel) {
    tb_channel_job_t *job = tb_alloc(sizeof *job);
    job->engine = engine;
    job->is_external = channel->launch.job_id[0] != '\0';
    job->ref = tb_job_ref(TB_JOB_CHANNEL, channel->name, channel->launch.revision,
                          job->is_external ? channel->launch.job_id : engine->host->new_id().hex);
    job->start = engine->host->now();
    tb_list_init(&job->acks);
    tb_list_append(&engine->channels, &job->link);
    await_courier(job);
    engine->host->jobs_changed();
    if (!channel->allow_from.is_limited)
        tb_log(TB_WARN, "channel \"%s\" takes messages from anyone; set %s to limit that",
               channel->name, channel->launch.secret_name[0] ? "allowFrom" : "allow_from");
}

void tb_channels_configure(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->channels) {
        tb_channel_job_t *job = JOB_OF(link);
        const tb_channel_t *channel = tb_conf_channel(engine->conf, tb_str(job->ref.name));
        if (channel && strcmp(channel->launch.revision, job->ref.revision) == 0)
            continue;
        hang_up(job, "the channel has changed");
        tb_list_remove(link);
        free(job);
        engine->host->jobs_changed();
    }
    for (size_t i = 0; i < engine->conf->channel_count; i++) {
        const tb_channel_t *channel = &tb_conf_channels(engine->conf)[i];
        if (!channel->launch.flaw[0] && !tb_channel_job(engine, tb_str(channel->name)))
            add_job(engine, channel);
    }
}

bool tb_channels_adopt(tb_engine_t *engine, const tb_job_ref_t *ref) {
    tb_channel_job_t *job = tb_channel_job(engine, tb_str(ref->name));
    if (!job || job->was_adopted || !tb_str_is(tb_str(job->ref.revision), ref->revision))
        return false;
    job->ref = *ref;
    return job->was_adopted = true;
}

static void replace(tb_channel_job_t *job, const char *cause) {
    tb_engine_t *engine = job->engine;
    const tb_ms_t now = engine->host->now();
    hang_up(job, "this Job has been given up");
    job->delay =
        tb_backoff(now - job->start < STABLE_AFTER ? job->delay : 0, FIRST_DELAY, LONGEST_DELAY);
    job->start = now + job->delay;
    job->is_held = true;
    tb_str_copy(job->ref.id, sizeof job->ref.id, tb_str(engine->host->new_id().hex));
    tb_log(TB_WARN, "the Job of channel \"%s\" %s; starting another in %g s", job->ref.name, cause,
           TB_SECONDS(job->delay));
    tb_engine_wake_by(engine, job->start);
    engine->host->jobs_changed();
}

void tb_channels_job_ended(tb_engine_t *engine, const tb_job_state_t *state) {
    tb_channel_job_t *job = tb_channel_job(engine, tb_str(state->ref.name));
    if (job && tb_str_is(tb_str(job->ref.id), state->ref.id))
        replace(job, state->cause);
}

static void on_due(tb_channel_job_t *job) {
    if (job->is_held) {
        job->is_held = false;
        await_courier(job);
        job->engine->host->jobs_changed();
    } else {
        replace(job, job->engine->conf->launcher == TB_LAUNCHER_KUBERNETES
                         ? "has not called in time; see \"kubectl get events\""
                         : "has not called in time; see the process log");
    }
}

void tb_channels_tick(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->channels) {
        tb_channel_job_t *job = JOB_OF(link);
        if (engine->is_starting)
            await_courier(job);
        else if (!job->stream && engine->host->now() >= (job->is_held ? job->start : job->due))
            on_due(job);
        if (!job->stream)
            tb_engine_wake_by(engine, job->is_held ? job->start : job->due);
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
