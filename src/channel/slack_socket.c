/* Slack's Socket Mode. Events arrive over a WebSocket, each in an "envelope" that Slack sends
 * again until it is acknowledged. A message's envelope is acknowledged only after the controller
 * has acknowledged the message. Slack regularly asks for a new socket, so several sockets can be
 * open at one time. */
#include "channel/slack.h"
#include "core/loop.h"
#include "net/websocket.h"

#include <stdlib.h>

#define BACKOFF_MIN 250
#define BACKOFF_MAX (60 * TB_SECOND)
#define PING_AFTER (30 * TB_SECOND)
#define HELLO_TIMEOUT (45 * TB_SECOND)
#define DISCONNECT_TIMEOUT (30 * TB_SECOND) /* For a socket that Slack has said it will close. */
/* A hello resets the reconnect backoff, unless more than this many sockets in a row lasted less
 * than SHORT_CONNECTION. */
#define SHORT_CONNECTIONS_MAX 5
#define SHORT_CONNECTION (60 * TB_SECOND)
#define SOCKETS_MAX 4 /* Slack allows an app 10. */
#define ENVELOPES_MAX 4096
#define CLOSE_NORMALLY 1000

typedef struct {
    tb_link_t link;
    tb_websocket_t *websocket;
    tb_timer_t *timeout;
    tb_ms_t hello_at;
    tb_list_t envelopes;
    size_t envelope_count;
} socket_t;

/* An envelope whose message the controller has not acknowledged yet. */
typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* This struct is allocated from the pool too. */
    tb_str_t id;
    tb_message_ref_t ref;
} envelope_t;

#define SOCKET_OF(each) TB_OWNER(each, socket_t, link)

static struct sockets {
    const tb_bot_t *bot;
    char bot_id[TB_SLACK_ID_SIZE];
    tb_list_t all;
    size_t count;
    socket_t *current; /* Slack has said that it will close the other sockets. */
    tb_timer_t *retry_timer;
    tb_ms_t backoff;
    unsigned short_connections;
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

/* If the envelope's socket has closed, Slack sends the envelope again, and that copy is
 * acknowledged. */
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

static void on_envelope(socket_t *socket, const tb_json_t *frame, tb_str_t id) {
    const tb_json_t *event = tb_json_get(tb_json_get(frame, "payload"), "event");
    tb_pool_t *pool = tb_pool_new();
    tb_platform_message_t message;
    if (!tb_str_is(tb_json_get_string(frame, "type"), "events_api") ||
        !tb_slack_read_event(pool, event, state.bot_id, &message)) {
        acknowledge(socket, id);
    } else if (tb_incoming_offer(&message)) {
        if (socket->envelope_count++ == ENVELOPES_MAX)
            drop_envelope(socket, tb_list_first(&socket->envelopes));
        envelope_t *envelope = TB_NEW(pool, envelope_t, 1);
        *envelope = (envelope_t){.pool = tb_pool_hold(pool),
                                 .id = tb_pool_copy(pool, id),
                                 .ref = tb_message_ref_copy(pool, message.ref)};
        tb_list_append(&socket->envelopes, &envelope->link);
    }
    tb_pool_free(pool);
}

/* ---- Sockets ---- */

static void retry(tb_ms_t wait_min, const char *cause) {
    state.backoff = tb_backoff(state.backoff, BACKOFF_MIN, BACKOFF_MAX);
    const tb_ms_t wait = wait_min > state.backoff ? wait_min : state.backoff;
    tb_log(TB_INFO, "%s; connecting again in %g s", tb_bot_redact(state.bot, tb_str(cause)).text,
           TB_SECONDS(wait));
    tb_timer_set(state.retry_timer, wait);
}

static void replace_current(const char *cause) {
    const tb_ms_t hello_at = state.current->hello_at;
    state.current = NULL;
    if (hello_at)
        state.short_connections =
            tb_clock_now() - hello_at < SHORT_CONNECTION ? state.short_connections + 1 : 0;
    if (hello_at && state.short_connections <= SHORT_CONNECTIONS_MAX)
        state.backoff = 0;
    retry(0, cause);
}

static void close_socket(socket_t *socket) {
    TB_LIST_EACH (link, &socket->envelopes)
        drop_envelope(socket, link);
    tb_websocket_close(socket->websocket, CLOSE_NORMALLY);
    tb_timer_free(socket->timeout);
    tb_list_remove(&socket->link);
    state.count--;
    free(socket);
}

static void on_socket_lost(socket_t *socket, const char *cause) {
    if (socket == state.current)
        replace_current(cause);
    close_socket(socket);
    bool is_online = false;
    TB_LIST_EACH (link, &state.all)
        is_online = is_online || SOCKET_OF(link)->hello_at;
    tb_channel_set_online(is_online);
}

static void on_closed(void *ctx, int code, const char *detail) {
    (void)code;
    socket_t *socket = ctx;
    socket->websocket = NULL;
    on_socket_lost(socket, detail);
}

static void on_timeout(void *socket) {
    on_socket_lost(socket, "Slack sent no hello in time");
}

/* The old socket is read until the new one has taken over. */
static void on_disconnect_notice(socket_t *socket, tb_str_t reason) {
    if (tb_str_is(reason, "link_disabled")) {
        tb_channel_give_up("Socket Mode has been switched off; switch it on in the app's settings, "
                           "and restart this Job");
    } else if (socket == state.current) {
        tb_timer_set(socket->timeout, DISCONNECT_TIMEOUT);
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
        on_envelope(socket, frame, id);
    } else if (tb_str_is(type, "hello") && socket == state.current) {
        socket->hello_at = tb_clock_now();
        tb_timer_clear(socket->timeout);
        tb_channel_set_online(true);
    } else if (tb_str_is(type, "disconnect")) {
        on_disconnect_notice(socket, tb_json_get_string(frame, "reason"));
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
    socket->timeout = tb_timer_new(on_timeout, socket);
    tb_timer_set(socket->timeout, HELLO_TIMEOUT);
    tb_list_append(&state.all, &socket->link);
    state.count++;
}

/* ---- Connecting ---- */

/* Returns true if the call succeeded. Otherwise schedules a retry or gives up. Like Slack's own
 * client, it retries each error that is not known to need the operator. */
static bool check_reply(const tb_rest_reply_t *reply, const char *method, const char *token_file) {
    tb_err_t cause;
    const tb_slack_outcome_t outcome = tb_slack_outcome(reply, token_file, &cause);
    const bool is_wrong_address =
        !state.bot_id[0] && (reply->status == 404 || tb_slack_is_error(reply, "unknown_method"));
    if (is_wrong_address || tb_slack_is_error(reply, "missing_scope")) {
        tb_channel_give_up(
            "Slack refused %s (%s); check %s, its scopes and base-url, and restart this Job",
            method, cause.text, token_file);
    } else if (outcome != TB_SLACK_OK && outcome != TB_SLACK_TOKEN_REFUSED) {
        tb_err_set(&cause, "%s failed (%s)", method, cause.text);
        retry(reply->retry_after, cause.text);
    }
    return outcome == TB_SLACK_OK;
}

/* The URL contains a secret ticket, so it is never logged. */
static void on_socket_url(void *unused, const tb_rest_reply_t *reply) {
    (void)unused;
    const tb_str_t url = tb_json_get_string(reply->json, "url");
    if (!check_reply(reply, "apps.connections.open", "app-token"))
        return;
    if (url.len == 0)
        retry(0, "Slack named no socket");
    else if (tb_bot_trust(state.bot, url) == TB_URL_FOREIGN)
        tb_channel_give_up("the socket lies on a host that is not base-url's; correct base-url");
    else
        open_socket(url);
}

static void connect_now(void *unused);

/* Without one of these Slack reports no error: it just sends no event, or a login page. */
static void warn_of_missing_scopes(tb_str_t granted) {
    static const char *const scopes[][2] = {{"app_mentions:read", "mentions"},
                                            {"im:history", "direct messages"},
                                            {"files:read", "attached files"}};
    for (size_t i = 0; granted.len > 0 && i < TB_COUNT(scopes); i++)
        if (!tb_str_has(granted, scopes[i][0]))
            tb_log(TB_WARN,
                   "the app lacks the scope %s, so it may not get %s; add it and install the app "
                   "again",
                   scopes[i][0], scopes[i][1]);
}

static void on_auth_test(void *unused, const tb_rest_reply_t *reply) {
    if (!check_reply(reply, "auth.test", "bot-token"))
        return;
    warn_of_missing_scopes(reply->scopes);
    tb_str_copy(state.bot_id, sizeof state.bot_id, tb_json_get_string(reply->json, "user_id"));
    if (state.bot_id[0] && tb_json_get_string(reply->json, "bot_id").len > 0)
        connect_now(unused);
    else
        tb_channel_give_up("bot-token is no bot's; put the Bot User OAuth Token, xoxb-..., in it");
}

static void connect_now(void *unused) {
    (void)unused;
    if (state.bot_id[0])
        tb_slack_call((tb_rest_call_t){.path = "/apps.connections.open",
                                       .token = state.bot->app_token,
                                       .done = on_socket_url});
    else
        tb_slack_call((tb_rest_call_t){
            .path = "/auth.test", .token = state.bot->token, .done = on_auth_test});
}

void tb_slack_sockets_start(const tb_bot_t *bot) {
    state = (struct sockets){.bot = bot, .retry_timer = tb_timer_new(connect_now, NULL)};
    tb_list_init(&state.all);
    connect_now(NULL);
}

void tb_slack_sockets_stop(void) {
    TB_LIST_EACH (link, &state.all)
        close_socket(SOCKET_OF(link));
    tb_timer_free(state.retry_timer);
}
