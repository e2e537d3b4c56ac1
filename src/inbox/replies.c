/* A reply is stored, then sent to its channel's Job, and again to each later one until that says
 * that it has been posted. */
#include "core/utf8.h"
#include "inbox/state.h"

#define ERROR_SHOWN_MAX 400

typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* Holds the reply itself. */
    tb_id_t id;
    tb_origin_t origin;
    tb_str_t text;
    uint64_t needs; /* The changes that must be on disk before it is sent. */
    bool is_sent;   /* To the courier that its channel has now. */
} reply_t;

#define REPLY_OF(each) TB_OWNER(each, reply_t, link)

static reply_t *add(tb_engine_t *engine, const tb_id_t *id, const tb_origin_t *origin,
                    tb_str_t text) {
    tb_pool_t *pool = tb_pool_new();
    reply_t *reply = TB_NEW(pool, reply_t, 1);
    *reply = (reply_t){.pool = pool,
                       .id = *id,
                       .origin = tb_origin_copy(pool, origin),
                       .text = tb_pool_copy(pool, text)};
    tb_list_append(&engine->mail.replies, &reply->link);
    engine->mail.reply_size += text.len;
    return reply;
}

static void forget(tb_engine_t *engine, reply_t *reply) {
    engine->mail.reply_size -= reply->text.len;
    tb_list_remove(&reply->link);
    tb_pool_free(reply->pool);
}

static void erase(tb_engine_t *engine, reply_t *reply) {
    tb_inbox_file_erase(engine, "reply", &reply->id);
    forget(engine, reply);
}

void tb_replies_add(tb_engine_t *engine, const tb_origin_t *origin, tb_str_t text) {
    const tb_id_t id = engine->host->new_id();
    tb_json_add_string(tb_inbox_file_open(engine, "reply", &id, origin), "text", text);
    tb_inbox_file_close(engine);
    add(engine, &id, origin, text)->needs = tb_inbox_file_mark(engine);
}

bool tb_replies_restore(tb_engine_t *engine, const tb_id_t *id, const tb_source_t *entry) {
    const tb_origin_t origin = tb_origin_get(entry);
    add(engine, id, &origin, tb_json_get_string(entry->json, "text"));
    return true;
}

void tb_replies_review(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->mail.replies) {
        reply_t *reply = REPLY_OF(link);
        if (reply->is_sent || reply->needs > engine->mail.stored)
            continue;
        tb_channel_stream_t *stream = tb_channel_courier(engine, reply->origin.channel);
        if (stream) {
            reply->is_sent = true;
            stream->send(stream, reply->origin.ref, tb_str(reply->id.hex), reply->text);
        } else if (tb_origin_is_expired(engine, &reply->origin)) {
            tb_log(TB_WARN, "dropping an old reply, since channel \"%s\" has gone",
                   reply->origin.channel.ptr);
            erase(engine, reply);
        }
    }
}

void tb_replies_unsend(tb_engine_t *engine, const char *channel) {
    TB_LIST_EACH (link, &engine->mail.replies)
        if (tb_str_is(REPLY_OF(link)->origin.channel, channel))
            REPLY_OF(link)->is_sent = false;
}

void tb_channel_stream_sent(tb_channel_stream_t *stream, tb_str_t id, tb_str_t error) {
    tb_channel_job_t *job = stream->job;
    TB_LIST_EACH (link, &job->engine->mail.replies) {
        reply_t *reply = REPLY_OF(link);
        if (!tb_str_is(id, reply->id.hex) || !tb_str_is(reply->origin.channel, job->ref.name))
            continue;
        if (error.len > 0)
            tb_log(TB_WARN, "channel \"%s\": a reply cannot be posted: %.*s", job->ref.name,
                   TB_FMT(tb_utf8_cut(error, ERROR_SHOWN_MAX)));
        ++*(error.len > 0 ? &job->stats.unpostable : &job->stats.posted);
        erase(job->engine, reply);
        return;
    }
}

size_t tb_replies_count(const tb_engine_t *engine, const char *channel) {
    size_t count = 0;
    TB_LIST_EACH (link, &engine->mail.replies)
        count += tb_str_is(REPLY_OF(link)->origin.channel, channel);
    return count;
}

void tb_replies_free(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->mail.replies)
        forget(engine, REPLY_OF(link));
}
