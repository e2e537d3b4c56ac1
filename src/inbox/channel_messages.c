#include "core/utf8.h"
#include "history/image.h"
#include "history/limits.h"
#include "inbox/state.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#define LOG_FAILED 507
#define REPLIED_MAX (16 * TB_KIB) /* The marks of about a thousand answers. */

#define MAIL_OF(each) TB_OWNER(each, tb_channel_message_t, letter)

static void forget(tb_channel_message_t *mail) {
    tb_inbox_withdraw(mail->engine, &mail->letter);
    tb_list_remove(&mail->link);
    tb_buf_free(&mail->replied);
    tb_pool_free(mail->pool);
}

/* It is freed later, since the responder's turn may still be ending. */
static void erase(tb_channel_message_t *mail) {
    tb_inbox_file_erase(mail->engine, "message", &mail->letter.id);
    tb_inbox_file_erase(mail->engine, "progress", &mail->letter.id);
    tb_inbox_withdraw(mail->engine, &mail->letter);
    mail->is_over = true;
    mail->duty = TB_RESTING;
}

static void store_progress(const tb_channel_message_t *mail) {
    tb_buf_t *out = tb_inbox_file_open(mail->engine, "progress", &mail->letter.id, NULL);
    tb_json_add_uint(out, "deliveries", mail->deliveries);
    tb_json_add_uint(out, "replied_turn", mail->replied_turn);
    tb_json_add_optional(out, "replied", tb_buf_str(&mail->replied));
    tb_inbox_file_close(mail->engine);
}

/* ---- What the inbox tells ---- */

static void show_work(const tb_channel_message_t *mail, bool is_working) {
    tb_channel_stream_t *stream = tb_channel_courier(mail->engine, mail->origin.channel);
    if (stream)
        stream->working(stream, mail->origin.ref, is_working);
}

static void on_delivered(tb_inbox_message_t *letter) {
    tb_channel_message_t *mail = MAIL_OF(letter);
    letter->is_repeat = mail->deliveries++ > 0;
    store_progress(mail);
    show_work(mail, true);
}

/* False if that answer has been made a reply already. A turn's number would not tell: a crash may
 * lose an earlier turn's reply, and a message may be delivered again in another conversation. */
static bool note_reply(tb_channel_message_t *mail, uint64_t turn, tb_str_t text) {
    char mark[32];
    snprintf(mark, sizeof mark, " %" PRIu64 ":%.8s", turn, tb_sha256(text).hex);
    if (tb_str_has(tb_buf_str(&mail->replied), mark))
        return false;
    if (mail->replied.len > REPLIED_MAX)
        tb_buf_consume(&mail->replied, mail->replied.len - REPLIED_MAX);
    tb_buf_puts(&mail->replied, mark);
    return true;
}

static void on_answered(tb_inbox_message_t *letter, const tb_record_t *answer, bool is_replay) {
    tb_channel_message_t *mail = MAIL_OF(letter);
    const tb_message_t *msg = &answer->message.msg;
    if (is_replay && mail->replied.len == 0 && answer->turn <= mail->replied_turn)
        return;
    tb_buf_t text = {0};
    for (size_t i = 0; i < msg->block_count; i++)
        if (msg->blocks[i].type == TB_TEXT)
            tb_buf_add(&text, msg->blocks[i].data);
    if (!tb_utf8_blank(tb_buf_str(&text)) &&
        (note_reply(mail, answer->turn, tb_buf_str(&text)) || !is_replay)) {
        tb_replies_add(mail->engine, &mail->origin, tb_buf_str(&text));
        mail->replied_turn = answer->turn;
        store_progress(mail);
    }
    tb_buf_free(&text);
}

/* The error's own text is for the operator: it may name Secrets, paths and the provider. */
static void report_failure(const tb_channel_message_t *mail, const tb_turn_error_t *fault) {
    const char *advice = fault->kind == TB_ERROR_INPUT    ? "The model refused this message."
                         : fault->kind == TB_ERROR_CONFIG ? "Please tell the operator."
                                                          : "Please try again later.";
    tb_err_t line;
    tb_err_set(&line, "Sorry, the agent could not answer (error %d). %s", (int)fault->code, advice);
    tb_log(TB_WARN, "channel \"%s\": a message failed with error %d", mail->origin.channel.ptr,
           (int)fault->code);
    tb_replies_add(mail->engine, &mail->origin, tb_str(line.text));
}

static void on_ended(tb_inbox_message_t *letter, tb_task_end_t end, const tb_turn_error_t *fault) {
    tb_channel_message_t *mail = MAIL_OF(letter);
    show_work(mail, false);
    /* A message that the log could not take waits until the disk takes something again. */
    const bool is_unlogged = end == TB_TASK_FAILED && fault->code == LOG_FAILED;
    if (is_unlogged) {
        store_progress(mail);
        mail->needs = tb_inbox_file_mark(mail->engine);
        letter->is_incomplete = true;
    }
    /* What the drain cut short is delivered again after the restart. */
    if (is_unlogged || end == TB_TASK_ABANDONED ||
        (end == TB_TASK_FAILED && mail->engine->draining)) {
        tb_inbox_put_back(mail->engine, letter);
        letter->is_parked = mail->deliveries >= TB_DELIVERIES_MAX;
        return;
    }
    if (end == TB_TASK_FAILED)
        report_failure(mail, fault);
    erase(mail);
}

/* ---- Taking a message ---- */

/* Readable, and with a hash that keeps apart the chats whose names it blurs. */
static void name_conversation(tb_channel_message_t *mail) {
    const tb_origin_t *origin = &mail->origin;
    const tb_id_t hash =
        tb_origin_id(&(tb_origin_t){origin->channel, .ref.chat = origin->ref.chat});
    char *name = mail->letter.own_conversation;
    snprintf(name, TB_CONVERSATION_SIZE, "%.40s-%.60s-%.16s", origin->channel.ptr,
             origin->ref.chat.ptr, hash.hex);
    for (; *name; name++)
        if (!isalnum((unsigned char)*name) && *name != '_')
            *name = '-';
}

static tb_channel_message_t *new_mail(tb_engine_t *engine, const tb_id_t *id,
                                      const tb_origin_t *origin, tb_str_t sender,
                                      const tb_message_t *msg) {
    static const tb_inbox_message_handlers_t handlers = {
        .delivered = on_delivered, .answered = on_answered, .ended = on_ended};
    tb_pool_t *pool = tb_pool_new();
    tb_channel_message_t *mail = TB_NEW(pool, tb_channel_message_t, 1);
    *mail = (tb_channel_message_t){
        .pool = pool, .engine = engine, .origin = tb_origin_copy(pool, origin)};
    mail->letter = (tb_inbox_message_t){
        &handlers,
        *id,
        tb_message_copy(
            pool, &(tb_message_t){TB_USER, .blocks = msg->blocks, .block_count = msg->block_count}),
        .sender = tb_validate_text(pool, sender),
        .size = tb_message_json_size(msg),
        .is_parked = true};
    name_conversation(mail);
    for (size_t i = 0; i < msg->block_count; i++) {
        tb_block_t *block = &mail->letter.msg.blocks[i];
        tb_image_t image;
        if (block->type == TB_TEXT)
            block->data = tb_utf8_repair(pool, block->data);
        else if (block->type == TB_IMAGE && tb_image_inspect(block->data, &image))
            block->media_type = tb_str(image.media_type);
        else
            *block = (tb_block_t){
                TB_TEXT, .data = TB_STR("[An attachment that cannot be shown was left out.]")};
    }
    tb_list_append(&engine->mail.messages, &mail->link);
    tb_inbox_post(engine, &mail->letter);
    return mail;
}

static bool is_allowed(const tb_people_t *people, tb_str_t sender) {
    for (size_t i = 0; i < people->count; i++)
        if (tb_str_is(sender, people->ids[i]))
            return true;
    return !people->is_limited;
}

/* What to tell a person whose message cannot be taken, or NULL. */
static const char *obstacle_to(const tb_engine_t *engine, const tb_origin_t *origin,
                               const tb_message_t *msg) {
    size_t waiting = 0;
    TB_LIST_EACH (link, &engine->mail.messages)
        waiting += !TB_MAIL_OF(link)->is_over &&
                   tb_str_eq(TB_MAIL_OF(link)->origin.ref.chat, origin->ref.chat) &&
                   tb_str_eq(TB_MAIL_OF(link)->origin.channel, origin->channel);
    if (msg->block_count > TB_BLOCKS_MAX || tb_message_json_size(msg) > TB_INBOX_MESSAGE_MAX)
        return "Sorry, that message is too large. Please send less.";
    if (waiting >= TB_CHAT_WAITING_MAX ||
        !tb_inbox_has_room(engine, tb_message_json_size(msg), &(tb_err_t){0}))
        return "Sorry, too many messages are waiting. Please send that one again later.";
    return NULL;
}

static void take(tb_channel_job_t *job, const tb_id_t *id, const tb_origin_t *origin,
                 tb_str_t sender, const tb_message_t *msg) {
    tb_engine_t *engine = job->engine;
    const char *obstacle = obstacle_to(engine, origin, msg);
    tb_inbox_file_note_seen(engine, id);
    if (obstacle) {
        job->stats.refused++;
        tb_replies_add(engine, origin, tb_str(obstacle));
        return;
    }
    job->stats.accepted++;
    tb_channel_message_t *mail = new_mail(engine, id, origin, sender, msg);
    tb_buf_t *out = tb_inbox_file_open(engine, "message", id, origin);
    tb_json_add_string(out, "sender", sender);
    tb_blocks_put(out, mail->letter.msg.blocks, mail->letter.msg.block_count);
    tb_inbox_file_close(engine);
    mail->needs = tb_inbox_file_mark(engine);
}

static tb_channel_message_t *find(const tb_engine_t *engine, const tb_id_t *id) {
    TB_LIST_EACH (link, &engine->mail.messages)
        if (strcmp(TB_MAIL_OF(link)->letter.id.hex, id->hex) == 0)
            return TB_MAIL_OF(link);
    return NULL;
}

static bool is_label(tb_str_t text) {
    return text.len <= TB_LABEL_MAX && tb_utf8_valid(text) &&
           (text.len == 0 || !memchr(text.ptr, 0, text.len));
}

void tb_channel_stream_receive(tb_channel_stream_t *stream, tb_message_ref_t ref, tb_str_t sender,
                               const tb_message_t *msg) {
    tb_channel_job_t *job = stream->job;
    tb_engine_t *engine = job->engine;
    if (!is_label(ref.chat) || !is_label(ref.message_id) || !is_label(sender)) {
        tb_channel_stream_disconnect(stream);
        stream->close(stream, TB_STATUS_INVALID,
                      "chat, message_id and sender must be text of at most 1,024 bytes");
        return;
    }
    /* With no ack the Job keeps the message, and offers it again. */
    if (engine->mail.reply_size > TB_REPLY_BYTES_MAX ||
        tb_replies_count(engine, job->ref.name) >= TB_REPLIES_MAX ||
        engine->mail.sent - engine->mail.stored >= TB_UNSTORED_MAX)
        return;
    const tb_channel_t *channel = tb_conf_channel(engine->conf, tb_str(job->ref.name));
    const tb_origin_t origin = {tb_str(job->ref.name), ref, engine->host->utc()};
    const tb_id_t id = ref.message_id.len ? tb_origin_id(&origin) : engine->host->new_id();
    if (!tb_inbox_file_has_seen(engine, &id) && !find(engine, &id)) {
        const bool counts = msg->block_count > 0 && is_allowed(&channel->allow_from, sender);
        if (counts)
            take(job, &id, &origin, sender, msg);
        job->stats.ignored += msg->block_count > 0 && !counts;
        /* Slack offers a missed message again by itself. */
        if (tb_platform_abilities[channel->type].job_fetches_missed_messages &&
            ref.message_id.len > 0 && (counts || msg->block_count == 0))
            tb_inbox_file_note_chat(engine, &origin);
    }
    tb_channel_ack(job, ref);
}

/* ---- For the other parts ---- */

bool tb_messages_restore(tb_engine_t *engine, const tb_id_t *id, const tb_source_t *entry) {
    const tb_origin_t origin = tb_origin_get(entry);
    tb_message_t msg;
    if (!tb_message_get(entry, &msg))
        return false;
    new_mail(engine, id, &origin, tb_json_get_string(entry->json, "sender"), &msg);
    return true;
}

bool tb_messages_restore_progress(tb_engine_t *engine, const tb_id_t *id,
                                  const tb_source_t *entry) {
    tb_channel_message_t *mail = find(engine, id);
    if (!mail)
        return tb_fail(entry->err, "its message is missing");
    mail->deliveries = tb_json_get_count(entry->json, "deliveries");
    mail->replied_turn = tb_json_get_count(entry->json, "replied_turn");
    tb_buf_add(&mail->replied, tb_json_get_string(entry->json, "replied"));
    return true;
}

static void review(tb_channel_message_t *mail) {
    tb_engine_t *engine = mail->engine;
    tb_inbox_message_t *letter = &mail->letter;
    const tb_channel_t *channel = tb_conf_channel(engine->conf, mail->origin.channel);
    if (tb_origin_is_expired(engine, &mail->origin)) {
        tb_log(TB_WARN, "dropping an old message, since channel \"%s\" has gone",
               mail->origin.channel.ptr);
        erase(mail);
    } else if (mail->deliveries >= TB_DELIVERIES_MAX) {
        report_failure(mail, &(tb_turn_error_t){.code = 503});
        erase(mail);
    } else {
        tb_str_copy(letter->model, sizeof letter->model,
                    tb_str(channel ? channel->target_model : ""));
        letter->stand_in = letter->model[0] && !engine->mail.expects_agent ? &tb_responder : NULL;
        letter->is_incomplete = mail->needs > engine->mail.stored;
        letter->is_parked = !channel;
    }
}

void tb_messages_review(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->mail.messages) {
        tb_channel_message_t *mail = TB_MAIL_OF(link);
        if (mail->is_over && !mail->agent.turn)
            forget(mail);
        else if (!mail->is_over && !mail->letter.recipient && mail->letter.open_turns == 0)
            review(mail);
    }
}

void tb_messages_show_work(tb_channel_job_t *job) {
    TB_LIST_EACH (link, &job->engine->mail.messages)
        if (TB_MAIL_OF(link)->letter.recipient &&
            tb_str_is(TB_MAIL_OF(link)->origin.channel, job->ref.name))
            show_work(TB_MAIL_OF(link), true);
}

tb_channel_stats_t tb_mail_stats(const tb_engine_t *engine, const tb_channel_t *channel) {
    const tb_channel_job_t *job = tb_channel_job(engine, tb_str(channel->name));
    tb_channel_stats_t stats = job ? job->stats : (tb_channel_stats_t){0};
    stats.unsent_replies = tb_replies_count(engine, channel->name);
    TB_LIST_EACH (link, &engine->mail.messages)
        stats.waiting_messages += !TB_MAIL_OF(link)->is_over &&
                                  tb_str_is(TB_MAIL_OF(link)->origin.channel, channel->name);
    return stats;
}

void tb_messages_free(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->mail.messages)
        forget(TB_MAIL_OF(link));
}
