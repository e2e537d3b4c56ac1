#include "channel/outgoing.h"

#include "channel/job.h"
#include "channel/split.h"
#include "core/loop.h"
#include "core/map.h"
#include "core/utf8.h"

#define POSTS_MAX 8 /* The most posts in progress at one time. */
#define BACKOFF_MIN 500
#define BACKOFF_MAX (60 * TB_SECOND)
#define WAIT_MAX (3600 * TB_SECOND)
/* Added to each wait. A post that is slightly early by the platform's clock would count against
 * the rate limit. */
#define TIMER_SLACK 20
#define DONE_MAX 4096
/* The limit for one reply. The later replies of its chat wait during these tries. */
#define UNKNOWN_ERRORS_MAX 12

typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* This struct is allocated from the pool too. */
    tb_str_t id, text;
    tb_str_t *parts; /* NULL until the text is split, at the first post. */
    size_t part_count;
    tb_reply_part_t part; /* The part to post next. */
    enum { READY, POSTING, BACKING_OFF, DONE } state;
    bool awaits_resending, is_finished_elsewhere;
    size_t posted_elsewhere; /* The parts that the controller knows to be posted. */
    tb_ms_t backoff;
    unsigned unknown_errors;
    const char *failure; /* Set once a part was passed over, or replaced by a notice. */
    tb_timer_t *timer;
} reply_t;

#define REPLY_OF(each) TB_OWNER(each, reply_t, link)

static struct {
    tb_list_t open;
    /* Finished replies are remembered, because the controller sends a reply again if it missed
     * the result. */
    tb_list_t done;
    size_t posting, done_count;
    tb_timer_t *queue_timer;
} state = {.open = {{&state.open.ends, &state.open.ends}},
           .done = {{&state.done.ends, &state.done.ends}}};

static void remove_reply(reply_t *reply) {
    tb_list_remove(&reply->link);
    tb_timer_free(reply->timer);
    tb_pool_free(reply->pool);
}

static reply_t *find(const tb_list_t *list, tb_str_t id) {
    TB_LIST_EACH (link, list)
        if (tb_str_eq(REPLY_OF(link)->id, id))
            return REPLY_OF(link);
    return NULL;
}

static reply_t *new_reply(tb_list_t *list, tb_str_t id, tb_str_t text) {
    tb_pool_t *pool = tb_pool_new();
    reply_t *reply = TB_NEW(pool, reply_t, 1);
    *reply =
        (reply_t){.pool = pool, .id = tb_pool_copy(pool, id), .text = tb_pool_copy(pool, text)};
    tb_list_append(list, &reply->link);
    return reply;
}

/* In the `done` list, a reply's `text` is its error, or empty if the reply was posted. */
static void send_result(const reply_t *done) {
    Pb__ChannelSent sent = PB__CHANNEL_SENT__INIT;
    sent.id = tb_wire_bytes(done->id);
    sent.error = tb_wire_bytes(done->text);
    Pb__ChannelInbound inbound = PB__CHANNEL_INBOUND__INIT;
    inbound.event_case = PB__CHANNEL_INBOUND__EVENT_SENT;
    inbound.sent = &sent;
    tb_channel_job_send(&inbound);
}

static void send_progress(const reply_t *reply) {
    Pb__ChannelProgress progress = PB__CHANNEL_PROGRESS__INIT;
    progress.id = tb_wire_bytes(reply->id);
    progress.posted_parts = (uint32_t)reply->part.number;
    Pb__ChannelInbound inbound = PB__CHANNEL_INBOUND__INIT;
    inbound.event_case = PB__CHANNEL_INBOUND__EVENT_PROGRESS;
    inbound.progress = &progress;
    tb_channel_job_send(&inbound);
}

static void finish(reply_t *reply, const char *failure) {
    reply->state = DONE;
    send_result(new_reply(&state.done, reply->id, tb_str(failure)));
    if (state.done_count == DONE_MAX)
        remove_reply(REPLY_OF(tb_list_first(&state.done)));
    else
        state.done_count++;
}

/* Puts a notice in place of the parts that are left. The reply still counts as failed. */
static void replace_with_notice(reply_t *reply, const char *failure) {
    reply->failure = tb_pool_copy(reply->pool, tb_str(failure)).ptr;
    reply->parts[reply->part.number] =
        TB_STR("Sorry, the platform's filter blocked the answer. Ask for it in other words, or "
               "without links.");
    reply->part_count = reply->part.number + 1;
}

/* If the part has had all its tries, it is passed over, and the reply counts as failed. */
static tb_post_outcome_t count_uncertain_try(reply_t *reply, const char *cause) {
    if (++reply->part.uncertain_tries < tb_channel_job_driver()->uncertain_tries_max)
        return TB_POST_RETRY;
    reply->failure = tb_pool_printf(reply->pool,
                                    "part %zu failed %u times (%s); it may be in the chat all the "
                                    "same, so it is not tried again",
                                    reply->part.number + 1, reply->part.uncertain_tries, cause)
                         .ptr;
    return TB_POSTED;
}

static void on_backoff_over(void *reply) {
    ((reply_t *)reply)->state = READY;
    tb_outgoing_resume();
}

static void on_posted(tb_reply_part_t *part, tb_post_outcome_t outcome, tb_ms_t wait,
                      const char *cause) {
    reply_t *reply = TB_OWNER(part, reply_t, part);
    const tb_err_t redacted = tb_bot_redact(tb_channel_job_bot(), tb_str(cause));
    state.posting--;
    reply->state = READY;
    if (outcome == TB_POST_UNCERTAIN)
        outcome = count_uncertain_try(reply, redacted.text);
    if (outcome == TB_POST_UNKNOWN_ERROR)
        outcome = ++reply->unknown_errors < UNKNOWN_ERRORS_MAX ? TB_POST_RETRY : TB_POST_REJECTED;
    if (outcome == TB_POST_RETRY) {
        reply->backoff = tb_backoff(reply->backoff, BACKOFF_MIN, BACKOFF_MAX);
        wait = wait <= 0 ? reply->backoff : wait < WAIT_MAX ? wait : WAIT_MAX;
        tb_log(TB_INFO, "a reply must wait for %g s: %s", TB_SECONDS(wait), redacted.text);
        reply->state = BACKING_OFF;
        tb_timer_set(reply->timer, wait + TIMER_SLACK);
    } else if (outcome == TB_POST_TEXT_BLOCKED && !reply->failure) {
        replace_with_notice(reply, redacted.text);
    } else if (outcome != TB_POSTED) {
        finish(reply, redacted.text[0] ? redacted.text : "the platform refused it");
    } else if (++part->number == reply->part_count) {
        finish(reply, reply->failure ? reply->failure : "");
    } else {
        send_progress(reply);
        reply->backoff = 0;
        part->format_failures = part->uncertain_tries = 0;
    }
    tb_outgoing_resume();
}

static void post(reply_t *reply) {
    const tb_platform_driver_t *driver = tb_channel_job_driver();
    if (!reply->parts)
        reply->parts = tb_split(reply->pool, reply->text, driver->part_length_max,
                                driver->char_length, &reply->part_count);
    tb_reply_part_t *part = &reply->part;
    if (part->number < reply->posted_elsewhere)
        part->number = reply->posted_elsewhere;
    if (part->number >= reply->part_count) {
        finish(reply, "");
        tb_outgoing_resume();
        return;
    }
    tb_buf_t name = {0};
    tb_buf_printf(&name, "%s %zu", reply->id.ptr, part->number);
    tb_str_copy(part->id.hex, sizeof part->id.hex, tb_str(tb_sha256(tb_buf_str(&name)).hex));
    tb_buf_free(&name);
    part->text = reply->parts[part->number];
    reply->state = POSTING;
    state.posting++;
    driver->post(part);
}

static void process_queue(void *unused) {
    (void)unused;
    TB_LIST_EACH (link, &state.open)
        if (REPLY_OF(link)->state == DONE ||
            (REPLY_OF(link)->is_finished_elsewhere && REPLY_OF(link)->state != POSTING))
            remove_reply(REPLY_OF(link));
    tb_map_t busy_chats = {0}; /* Only the oldest open reply of each chat may be posted. */
    TB_LIST_EACH (link, &state.open) {
        reply_t *reply = REPLY_OF(link);
        if (tb_map_get(&busy_chats, reply->part.ref.chat.ptr))
            continue;
        tb_map_add(&busy_chats, (char *)reply->part.ref.chat.ptr);
        if (reply->state == READY && !reply->awaits_resending && state.posting < POSTS_MAX &&
            tb_channel_job_may_post(&reply->part))
            post(reply);
    }
    tb_map_clear(&busy_chats);
    tb_channel_job_continue_leaving();
}

void tb_outgoing_resume(void) {
    if (!state.queue_timer)
        state.queue_timer = tb_timer_new(process_queue, NULL);
    tb_timer_set(state.queue_timer, 0);
}

void tb_outgoing_await_resending(void) {
    TB_LIST_EACH (link, &state.open)
        REPLY_OF(link)->awaits_resending = true;
}

static void take_again(reply_t *reply, const Pb__ChannelSend *send) {
    reply->awaits_resending = reply->is_finished_elsewhere = false;
    reply->posted_elsewhere = send->posted_parts;
    if (reply->part.number > send->posted_parts)
        send_progress(reply);
    tb_outgoing_resume();
}

/* The controller sends its replies in order. So those before `next` (all, if it is NULL) that it
 * has not sent again have been finished by another Job. */
static void mark_passed_over(const reply_t *next) {
    TB_LIST_EACH (link, &state.open) {
        reply_t *reply = REPLY_OF(link);
        if (reply == next)
            return;
        reply->is_finished_elsewhere = reply->awaits_resending;
    }
}

void tb_outgoing_add(const Pb__ChannelSend *send) {
    const tb_str_t id = tb_wire_str(send->id);
    const reply_t *done = find(&state.done, id);
    if (done) {
        send_result(done);
        return;
    }
    reply_t *known = find(&state.open, id);
    mark_passed_over(known);
    if (known) {
        take_again(known, send);
        return;
    }
    tb_buf_t text = {0};
    for (size_t i = 0; i < send->n_content; i++)
        if (send->content[i]->block_case == PB__CONTENT_BLOCK__BLOCK_TEXT)
            tb_buf_add(&text, tb_wire_str(send->content[i]->text->text));
    reply_t *reply = new_reply(&state.open, id, tb_buf_str(&text));
    tb_buf_free(&text);
    reply->text = tb_utf8_repair(reply->pool, reply->text);
    reply->part = (tb_reply_part_t){{tb_pool_copy(reply->pool, tb_wire_str(send->chat)),
                                     tb_pool_copy(reply->pool, tb_wire_str(send->message_id))},
                                    .done = on_posted};
    reply->posted_elsewhere = send->posted_parts;
    reply->timer = tb_timer_new(on_backoff_over, reply);
    tb_outgoing_resume();
}

void tb_outgoing_suspend(void) {
    TB_LIST_EACH (link, &state.open)
        if (REPLY_OF(link)->state == POSTING)
            REPLY_OF(link)->state = READY;
    state.posting = 0;
}

bool tb_outgoing_is_posting(void) {
    TB_LIST_EACH (link, &state.open) {
        const reply_t *reply = REPLY_OF(link);
        if (reply->state != DONE && reply->part.number > 0 && !reply->awaits_resending &&
            tb_channel_job_may_post(&reply->part))
            return true;
    }
    return state.posting > 0;
}

void tb_outgoing_free(void) {
    TB_LIST_EACH (link, &state.open)
        remove_reply(REPLY_OF(link));
    TB_LIST_EACH (link, &state.done)
        remove_reply(REPLY_OF(link));
    tb_timer_free(state.queue_timer);
}
