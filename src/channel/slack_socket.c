#include "channel/slack.h"
#include "core/loop.h"
#include "net/websocket.h"

#include <stdlib.h>

#define FIRST_PAUSE 250
#define LONGEST_PAUSE (60 * TB_SECOND)
#define PING_AFTER (30 * TB_SECOND)
#define HELLO_LIMIT (45 * TB_SECOND)
#define LEAVING_LIMIT (30 * TB_SECOND) /* For a socket that Slack has said it will close. */
/* After this many sockets in a row that lasted less, a hello no longer resets the pause. */
#define SHORT_LIVES_MAX 5
#define SHORT_LIFE (60 * TB_SECOND)
#define SOCKETS_MAX 4 /* Slack allows an app 10. */
#define ENVELOPES_MAX 4096
#define CLOSE_NORMALLY 1000

typedef struct {
    tb_link_t link;
    tb_websocket_t *websocket;
    tb_timer_t *overdue;
    tb_ms_t greeted_at;
    tb_list_t envelopes;
    size_t envelope_count;
} socket_t;

/* It waits for the controller's ack. */
typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* Holds the envelope itself. */
    tb_str_t id;
    tb_message_ref_t ref;
} envelope_t;

#define SOCKET_OF(each) TB_OWNER(each, socket_t, link)

static struct sockets {
    const tb_bot_t *bot;
    char bot_id[TB_SLACK_ID_SIZE];
    tb_list_t all;
    size_t count;
    socket_t *current; /* The others are leaving. */
    tb_timer_t *retry;
    tb_ms_t pause;
    unsigned short_lives;
} state;

/* ---- Envelopes ---- */

static void acknowledge(const socket_t *socket, tb_str_t id) {
    tb_buf_t frame = {0};
    TB_JSON_DOCUMENT (&frame)
        tb_json_add_string(&frame, "envelope_id", id);
    tb_websocket_send(socket->websocket, tb_buf_str(&frame));
    tb_buf_free(&frame);
}

static void drop_envelope(socket_t *socket, tb_link_t *link) {
    tb_list_remove(link);
    socket->envelope_count--;
    tb_pool_free(TB_OWNER(link, envelope_t, link)->pool);
}

/* One whose socket has gone is sent again by Slack, and then acknowledged. */
void tb_slack_acked(tb_message_ref_t ref) {
    TB_LIST_EACH (each, &state.all) {
        TB_LIST_EACH (link, &SOCKET_OF(each)->envelopes) {
            const envelope_t *envelope = TB_OWNER(link, envelope_t, link);
            if (tb_message_ref_eq(envelope->ref, ref)) {
                acknowledge(SOCKET_OF(each), envelope->id);
                drop_envelope(SOCKET_OF(each), link);
            }
        }
    }
}

static void take_envelope(socket_t *socket, const tb_json_t *frame, tb_str_t id) {
    const tb_json_t *event = tb_json_get(tb_json_get(frame, "payload"), "event");
    tb_pool_t *pool = tb_pool_new();
    tb_post_in_t post;
    if (!tb_str_is(tb_json_get_string(frame, "type"), "events_api") ||
        !tb_slack_read_event(pool, event, state.bot_id, &post)) {
        acknowledge(socket, id);
    } else if (tb_incoming_offer(&post)) {
        if (socket->envelope_count++ == ENVELOPES_MAX)
            drop_envelope(socket, tb_list_first(&socket->envelopes));
        envelope_t *envelope = TB_NEW(pool, envelope_t, 1);
        *envelope = (envelope_t){.pool = tb_pool_hold(pool),
                                 .id = tb_pool_copy(pool, id),
                                 .ref = tb_message_ref_copy(pool, post.ref)};
        tb_list_append(&socket->envelopes, &envelope->link);
    }
    tb_pool_free(pool);
}

/* ---- Sockets ---- */

static void retry(tb_ms_t least, const char *cause) {
    state.pause = tb_backoff(state.pause, FIRST_PAUSE, LONGEST_PAUSE);
    const tb_ms_t wait = least > state.pause ? least : state.pause;
    tb_log(TB_INFO, "%s; connecting again in %g s", tb_bot_redact(state.bot, tb_str(cause)).text,
           TB_SECONDS(wait));
    tb_timer_set(state.retry, wait);
}

static void replace_current(const char *cause) {
    const tb_ms_t greeted_at = state.current->greeted_at;
    state.current = NULL;
    if (greeted_at)
        state.short_lives = tb_clock_now() - greeted_at < SHORT_LIFE ? state.short_lives + 1 : 0;
    if (greeted_at && state.short_lives <= SHORT_LIVES_MAX)
        state.pause = 0;
    retry(0, cause);
}

static void close_socket(socket_t *socket) {
    TB_LIST_EACH (link, &socket->envelopes)
        drop_envelope(socket, link);
    tb_websocket_close(socket->websocket, CLOSE_NORMALLY);
    tb_timer_free(socket->overdue);
    tb_list_remove(&socket->link);
    state.count--;
    free(socket);
}

static void lose(socket_t *socket, const char *cause) {
    if (socket == state.current)
        replace_current(cause);
    close_socket(socket);
    bool is_online = false;
    TB_LIST_EACH (link, &state.all)
        is_online = is_online || SOCKET_OF(link)->greeted_at;
    tb_chat_set_online(is_online);
}

static void on_closed(void *ctx, int code, const char *detail) {
    (void)code;
    socket_t *socket = ctx;
    socket->websocket = NULL;
    lose(socket, detail);
}

static void on_overdue(void *socket) {
    lose(socket, "Slack sent no hello in time");
}

/* The old socket is read until the new one has taken over. */
static void take_notice(socket_t *socket, tb_str_t reason) {
    if (tb_str_is(reason, "link_disabled")) {
        tb_chat_give_up("Socket Mode has been switched off; switch it on in the app's settings, "
                        "and restart this Job");
    } else if (socket == state.current) {
        tb_timer_set(socket->overdue, LEAVING_LIMIT);
        tb_err_t cause;
        tb_err_set(&cause, "Slack asked for a new socket (%.*s)", TB_FMT(reason));
        replace_current(cause.text);
    }
}

static void on_frame(void *ctx, tb_str_t text) {
    socket_t *socket = ctx;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *frame = tb_json_read_outline(pool, text, &(tb_err_t){0});
    const tb_str_t type = tb_json_get_string(frame, "type"),
                   id = tb_json_get_string(frame, "envelope_id");
    if (id.len > 0) {
        take_envelope(socket, frame, id);
    } else if (tb_str_is(type, "hello") && socket == state.current) {
        socket->greeted_at = tb_clock_now();
        tb_timer_clear(socket->overdue);
        tb_chat_set_online(true);
    } else if (tb_str_is(type, "disconnect")) {
        take_notice(socket, tb_json_get_string(frame, "reason"));
    } else if (!frame) {
        tb_log(TB_WARN, "passing over a frame of Slack's that cannot be read");
    }
    tb_pool_free(pool);
}

static void open_socket(tb_str_t url) {
    static const tb_websocket_handlers_t handlers = {.message = on_frame, .closed = on_closed};
    if (state.count == SOCKETS_MAX)
        close_socket(SOCKET_OF(tb_list_first(&state.all)));
    socket_t *socket = state.current = tb_alloc(sizeof *socket);
    tb_list_init(&socket->envelopes);
    tb_pool_t *pool = tb_pool_new();
    socket->websocket = tb_websocket_open(state.bot->http, tb_pool_copy(pool, url).ptr, PING_AFTER,
                                          &handlers, socket);
    tb_pool_free(pool);
    socket->overdue = tb_timer_new(on_overdue, socket);
    tb_timer_set(socket->overdue, HELLO_LIMIT);
    tb_list_append(&state.all, &socket->link);
    state.count++;
}

/* ---- Connecting ---- */

/* False, having dealt with it, unless the call worked. */
static bool has_worked(const tb_rest_reply_t *reply, const char *method, const char *key) {
    tb_err_t cause;
    const tb_slack_outcome_t outcome = tb_slack_outcome(reply, key, &cause);
    const bool is_wrong_address = reply->status == 404 && !state.bot_id[0];
    if (outcome == TB_SLACK_NEVER || (outcome == TB_SLACK_UNSURE && is_wrong_address)) {
        tb_chat_give_up(
            "Slack refused %s (%s); check %s, its scopes and base-url, and restart this Job",
            method, cause.text, key);
    } else if (outcome == TB_SLACK_LATER || outcome == TB_SLACK_UNSURE) {
        tb_err_set(&cause, "%s failed (%s)", method, cause.text);
        retry(reply->retry_after, cause.text);
    }
    return outcome == TB_SLACK_OK;
}

/* The URL holds a ticket, so no log shows it. */
static void on_ticket(void *unused, const tb_rest_reply_t *reply) {
    (void)unused;
    const tb_str_t url = tb_json_get_string(reply->json, "url");
    if (!has_worked(reply, "apps.connections.open", "app-token"))
        return;
    if (url.len == 0)
        retry(0, "Slack named no socket");
    else if (tb_bot_trust(state.bot, url) == TB_URL_FOREIGN)
        tb_chat_give_up("the socket lies on a host that is not base-url's; correct base-url");
    else
        open_socket(url);
}

static void connect_now(void *unused);

static void on_key_pair(void *unused, const tb_rest_reply_t *reply) {
    if (!has_worked(reply, "auth.test", "bot-token"))
        return;
    tb_str_copy(state.bot_id, sizeof state.bot_id, tb_json_get_string(reply->json, "user_id"));
    if (state.bot_id[0] && tb_json_get_string(reply->json, "bot_id").len > 0)
        connect_now(unused);
    else
        tb_chat_give_up("bot-token is no bot's; put the Bot User OAuth Token, xoxb-..., in it");
}

static void connect_now(void *unused) {
    (void)unused;
    if (state.bot_id[0])
        tb_slack_call((tb_rest_call_t){
            .path = "/apps.connections.open", .token = state.bot->app_token, .done = on_ticket});
    else
        tb_slack_call(
            (tb_rest_call_t){.path = "/auth.test", .token = state.bot->token, .done = on_key_pair});
}

void tb_slack_sockets_start(const tb_bot_t *bot) {
    state = (struct sockets){.bot = bot, .retry = tb_timer_new(connect_now, NULL)};
    tb_list_init(&state.all);
    connect_now(NULL);
}

void tb_slack_sockets_stop(void) {
    TB_LIST_EACH (link, &state.all)
        close_socket(SOCKET_OF(link));
    tb_timer_free(state.retry);
}
