#include "channel/split.h"
#include "channel/state.h"
#include "core/loop.h"
#include "core/map.h"
#include "core/utf8.h"

#define POSTS_MAX 8 /* At one time. */
#define FIRST_PAUSE 500
#define LONGEST_PAUSE (60 * TB_SECOND)
#define WAIT_MAX (3600 * TB_SECOND)
/* A platform counts a post that is early by its own clock. */
#define TIMER_SLACK 20
#define DONE_KEPT 4096
#define UNSURE_TRIES_MAX 12 /* For one reply. Its chat waits meanwhile. */

typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* Holds the reply itself. */
    tb_str_t id, text;
    tb_str_t *parts; /* NULL until a platform has split it. */
    size_t part_count;
    tb_part_t part; /* The next. */
    enum { READY, POSTING, PAUSING, DONE } state;
    tb_ms_t pause;
    unsigned unsure_tries;
    tb_timer_t *timer;
} reply_t;

#define REPLY_OF(each) TB_OWNER(each, reply_t, link)

static struct {
    tb_list_t open,
        done; /* Those that are done are kept, since the controller may not have heard. */
    size_t posting, done_count;
    tb_timer_t *review;
} state = {.open = {{&state.open.ends, &state.open.ends}},
           .done = {{&state.done.ends, &state.done.ends}}};

static void forget(reply_t *reply) {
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

/* The text of one that is done is its failure, or empty. */
static void tell_sent(const reply_t *done) {
    Pb__ChannelSent sent = PB__CHANNEL_SENT__INIT;
    sent.id = tb_wire_bytes(done->id);
    sent.error = tb_wire_bytes(done->text);
    Pb__ChannelInbound inbound = PB__CHANNEL_INBOUND__INIT;
    inbound.event_case = PB__CHANNEL_INBOUND__EVENT_SENT;
    inbound.sent = &sent;
    tb_chat_tell(&inbound);
}

static void conclude(reply_t *reply, const char *failure) {
    reply->state = DONE;
    tell_sent(new_reply(&state.done, reply->id, tb_str(failure)));
    if (state.done_count == DONE_KEPT)
        forget(REPLY_OF(tb_list_first(&state.done)));
    else
        state.done_count++;
}

static void on_rested(void *reply) {
    ((reply_t *)reply)->state = READY;
    tb_outgoing_resume();
}

static void on_posted(tb_part_t *part, tb_post_outcome_t outcome, tb_ms_t wait, const char *cause) {
    reply_t *reply = TB_OWNER(part, reply_t, part);
    const tb_err_t safe = tb_bot_redact(&tb_running.bot, tb_str(cause));
    state.posting--;
    reply->state = READY;
    if (outcome == TB_POST_UNSURE)
        outcome = ++reply->unsure_tries < UNSURE_TRIES_MAX ? TB_POST_LATER : TB_POST_NEVER;
    if (outcome == TB_POST_LATER) {
        reply->pause = tb_backoff(reply->pause, FIRST_PAUSE, LONGEST_PAUSE);
        wait = wait <= 0 ? reply->pause : wait < WAIT_MAX ? wait : WAIT_MAX;
        tb_log(TB_INFO, "a reply must wait for %g s: %s", TB_SECONDS(wait), safe.text);
        reply->state = PAUSING;
        tb_timer_set(reply->timer, wait + TIMER_SLACK);
    } else if (outcome == TB_POST_NEVER) {
        conclude(reply, safe.text[0] ? safe.text : "the platform refused it");
    } else if (++part->number == reply->part_count) {
        conclude(reply, "");
    } else {
        reply->pause = 0;
    }
    tb_outgoing_resume();
}

static void post(reply_t *reply) {
    const tb_chat_platform_t *platform = tb_running.platform;
    if (!reply->parts)
        reply->parts = tb_split(reply->pool, reply->text, platform->part_max, platform->weigh,
                                &reply->part_count);
    if (reply->part_count == 0) {
        conclude(reply, "");
        tb_outgoing_resume();
        return;
    }
    tb_part_t *part = &reply->part;
    tb_buf_t name = {0};
    tb_buf_printf(&name, "%s %zu", reply->id.ptr, part->number);
    tb_str_copy(part->id.hex, sizeof part->id.hex, tb_str(tb_sha256(tb_buf_str(&name)).hex));
    tb_buf_free(&name);
    part->text = reply->parts[part->number];
    reply->state = POSTING;
    state.posting++;
    platform->post(part);
}

static void review(void *unused) {
    (void)unused;
    TB_LIST_EACH (link, &state.open)
        if (REPLY_OF(link)->state == DONE)
            forget(REPLY_OF(link));
    tb_map_t taken = {0}; /* The chats in which an earlier reply has the word. */
    TB_LIST_EACH (link, &state.open) {
        reply_t *reply = REPLY_OF(link);
        if (tb_map_get(&taken, reply->part.ref.chat.ptr))
            continue;
        tb_map_add(&taken, (char *)reply->part.ref.chat.ptr);
        if (reply->state == READY && state.posting < POSTS_MAX && tb_chat_may_post(&reply->part))
            post(reply);
    }
    tb_map_clear(&taken);
    tb_chat_posts_changed();
}

void tb_outgoing_resume(void) {
    if (!state.review)
        state.review = tb_timer_new(review, NULL);
    tb_timer_set(state.review, 0);
}

void tb_outgoing_add(const Pb__ChannelSend *send) {
    const tb_str_t id = tb_wire_str(send->id);
    const reply_t *done = find(&state.done, id);
    if (done)
        tell_sent(done);
    if (done || find(&state.open, id))
        return;
    tb_buf_t text = {0};
    for (size_t i = 0; i < send->n_content; i++)
        if (send->content[i]->block_case == PB__CONTENT_BLOCK__BLOCK_TEXT)
            tb_buf_add(&text, tb_wire_str(send->content[i]->text->text));
    reply_t *reply = new_reply(&state.open, id, tb_buf_str(&text));
    tb_buf_free(&text);
    reply->text = tb_utf8_repair(reply->pool, reply->text);
    reply->part = (tb_part_t){{tb_pool_copy(reply->pool, tb_wire_str(send->chat)),
                               tb_pool_copy(reply->pool, tb_wire_str(send->message_id))},
                              .done = on_posted};
    reply->timer = tb_timer_new(on_rested, reply);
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
        if (reply->state != DONE && reply->part.number > 0 && tb_chat_may_post(&reply->part))
            return true;
    }
    return state.posting > 0;
}

void tb_outgoing_free(void) {
    TB_LIST_EACH (link, &state.open)
        forget(REPLY_OF(link));
    TB_LIST_EACH (link, &state.done)
        forget(REPLY_OF(link));
    tb_timer_free(state.review);
}
