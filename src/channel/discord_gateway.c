/* Keeps the bot's session on Discord's gateway, a WebSocket that delivers events. After a lost
 * connection the session is resumed if possible, and Discord replays the missed events.
 * Otherwise the bot "identifies" to start a new session, which Discord allows only a limited
 * number of times each day. */
#include "channel/discord.h"
#include "core/loop.h"
#include "net/websocket.h"

#include <stdlib.h>

/* GUILD_MESSAGES and DIRECT_MESSAGES. Discord includes the text of mentions and direct messages
 * without the privileged MESSAGE_CONTENT intent. */
#define INTENTS (512 | 4096)
#define BACKOFF_MIN 250
#define BACKOFF_MAX (60 * TB_SECOND)
#define IDENTIFY_INTERVAL (5 * TB_SECOND)
/* Discord resets the token of a bot that exceeds its daily limit of new sessions, so this many
 * are left unused. */
#define SESSION_STARTS_RESERVED 10
#define RESUMES_MAX 4
#define HELLO_TIMEOUT (45 * TB_SECOND)
#define READY_TIMEOUT (60 * TB_SECOND)
#define HEARTBEAT_MIN 20
#define HEARTBEAT_MAX (300 * TB_SECOND)
/* A session that starts resets the reconnect backoff, unless more than this many sessions in a
 * row were shorter than SHORT_SESSION. */
#define SHORT_SESSIONS_MAX 5
#define SHORT_SESSION (60 * TB_SECOND)
#define CLOSE_TO_END 1000
#define CLOSE_TO_RESUME 4000

enum {
    OP_DISPATCH = 0,
    OP_HEARTBEAT = 1,
    OP_IDENTIFY = 2,
    OP_RESUME = 6,
    OP_RECONNECT = 7,
    OP_INVALID_SESSION = 9,
    OP_HELLO = 10,
    OP_HEARTBEAT_ACK = 11,
};

static struct gateway {
    const tb_bot_t *bot;
    tb_websocket_t *socket;
    tb_timer_t *retry_timer, *handshake_timer, *heartbeat_timer;
    tb_ms_t backoff, interval, ready_at;
    bool awaits_ack, has_found_api;
    unsigned failed_resumes, short_sessions;
    char session[256]; /* The session's id, or empty if there is no session to resume. */
    char resume_url[TB_PATH_SIZE];
    uint64_t sequence;
} state;

/* The earliest time for the next identify. Kept outside `state` so that it survives a restart of
 * the driver. */
static tb_ms_t next_identify;

/* ---- Connecting ---- */

static void disconnect(int code) {
    tb_websocket_close(state.socket, code);
    state.socket = NULL;
    tb_timer_clear(state.handshake_timer);
    tb_timer_clear(state.heartbeat_timer);
}

static bool will_resume(void) {
    return state.session[0] && state.failed_resumes < RESUMES_MAX;
}

static void reconnect(bool may_resume, tb_ms_t wait_min, const char *cause) {
    if (state.ready_at)
        state.short_sessions =
            tb_clock_now() - state.ready_at < SHORT_SESSION ? state.short_sessions + 1 : 0;
    if (state.ready_at && state.short_sessions <= SHORT_SESSIONS_MAX)
        state.backoff = 0;
    state.failed_resumes = state.ready_at || !will_resume() ? 0 : state.failed_resumes + 1;
    if (!may_resume)
        state.session[0] = '\0';
    state.ready_at = 0;
    disconnect(state.session[0] ? CLOSE_TO_RESUME : CLOSE_TO_END);
    tb_channel_set_online(false);
    state.backoff = tb_backoff(state.backoff, BACKOFF_MIN, BACKOFF_MAX);
    tb_ms_t wait = wait_min > state.backoff ? wait_min : state.backoff;
    if (!will_resume() && wait < next_identify - tb_clock_now())
        wait = next_identify - tb_clock_now();
    tb_log(TB_INFO, "%s; connecting again in %g s", tb_bot_redact(state.bot, tb_str(cause)).text,
           TB_SECONDS(wait));
    tb_timer_set(state.retry_timer, wait);
}

static void on_frame(void *unused, tb_str_t text);

static void on_closed(void *unused, int code, const char *detail) {
    (void)unused;
    state.socket = NULL;
    /* Clears the timers, which could otherwise fire before the driver is stopped. */
    disconnect(CLOSE_TO_END);
    if (code == 4004)
        tb_channel_give_up(
            "Discord refused the bot's token (close code 4004); put a new one in bot-token");
    else if (code == 4010 || code == 4011)
        tb_channel_give_up(
            "Discord wants this bot sharded (close code %d), which is not supported; "
            "use a bot that is in fewer servers",
            code);
    else if (code >= 4012 && code <= 4014)
        tb_channel_give_up(
            "Discord refused the API's version or the bot's intents (close code %d); "
            "check base-url, and that the bot may use GUILD_MESSAGES and DIRECT_MESSAGES, and "
            "restart this Job",
            code);
    else
        reconnect(code != 4003 && code != 4007 && code != 4009, 0, detail);
}

/* The token is sent over this socket, so the URL must be Discord's or on base-url's host. */
static bool may_connect(tb_str_t url) {
    return tb_str_starts(url, "ws") && tb_bot_trust(state.bot, url) != TB_URL_FOREIGN;
}

static void open_socket(tb_str_t url) {
    static const tb_websocket_handlers_t handlers = {.message = on_frame, .closed = on_closed};
    tb_buf_t full_url = {0};
    tb_buf_printf(&full_url, "%.*s%cv=10&encoding=json", TB_FMT(url),
                  tb_str_has(url, "?") ? '&' : '?');
    state.socket = tb_websocket_open(state.bot->http, full_url.data, 0, &handlers, NULL);
    tb_buf_free(&full_url);
    tb_timer_set(state.handshake_timer, HELLO_TIMEOUT);
}

static void wait_for_session_quota(uint64_t reset_after) {
    tb_log(TB_WARN, "the bot has nearly spent its daily sessions, and stays offline until Discord "
                    "renews them; look for a program that keeps restarting with this token");
    reconnect(false, reset_after < TB_DAY ? (tb_ms_t)reset_after : TB_DAY, "no session is left");
}

/* A session that could not be resumed is kept until the HTTP API answers. If the API fails too,
 * the network is probably down and the session may still be valid. That matters because only a
 * resume delivers missed messages from chats that are not tracked yet. */
static void on_gateway(void *unused, const tb_rest_reply_t *reply) {
    (void)unused;
    const tb_json_t *starts = tb_json_get(reply->json, "session_start_limit");
    const tb_str_t url = tb_json_get_string(reply->json, "url");
    tb_err_t cause;
    tb_err_set(&cause, "Discord named no gateway (%s)", reply->cause.text);
    if (tb_discord_is_token_refused(reply))
        return;
    if (reply->status == 200)
        state.session[0] = '\0';
    state.has_found_api = state.has_found_api || url.len > 0;
    if (reply->status == 404 && !state.has_found_api)
        tb_channel_give_up("%s; set base-url to the API's root, as in https://discord.com/api/v10",
                           cause.text);
    else if (reply->status != 200 || url.len == 0)
        reconnect(true, reply->retry_after, cause.text);
    else if (!may_connect(url))
        tb_channel_give_up(
            "the gateway lies on a host that is not base-url's, so it gets no token; "
            "correct base-url");
    else if (starts && tb_json_get_count(starts, "remaining") < SESSION_STARTS_RESERVED)
        wait_for_session_quota(tb_json_get_count(starts, "reset_after"));
    else
        open_socket(url);
}

/* New sessions are limited, so none is started while the controller cannot receive messages. */
static void connect_now(void *unused) {
    (void)unused;
    const tb_ms_t wait = next_identify - tb_clock_now();
    if (will_resume())
        open_socket(tb_str(state.resume_url));
    else if (wait > 0 || tb_discord_global_wait() > 0 || !tb_channel_has_controller())
        tb_timer_set(state.retry_timer, wait > 0 ? wait : BACKOFF_MIN);
    else
        tb_discord_call((tb_rest_call_t){"GET", "/gateway/bot", .done = on_gateway});
}

static void on_handshake_timeout(void *unused) {
    (void)unused;
    reconnect(true, 0, "the gateway did not start the session in time");
}

/* ---- The session ---- */

static void send_frame(tb_buf_t *frame) {
    tb_websocket_send(state.socket, tb_buf_str(frame));
    tb_buf_wipe(frame);
}

static void send_heartbeat(void) {
    tb_buf_t frame = {0};
    TB_JSON_DOCUMENT (&frame) {
        tb_json_add_uint(&frame, "op", OP_HEARTBEAT);
        if (state.sequence)
            tb_json_add_uint(&frame, "d", state.sequence);
        else
            tb_json_add_null(&frame, "d");
    }
    send_frame(&frame);
}

static void on_heartbeat_due(void *unused) {
    (void)unused;
    if (state.awaits_ack) {
        reconnect(true, 0, "the gateway did not answer a heartbeat");
        return;
    }
    state.awaits_ack = true;
    send_heartbeat();
    tb_timer_set(state.heartbeat_timer, state.interval);
}

static void on_hello(const tb_json_t *data) {
    const uint64_t interval = tb_json_get_count(data, "heartbeat_interval");
    state.interval = interval < HEARTBEAT_MIN   ? HEARTBEAT_MIN
                     : interval > HEARTBEAT_MAX ? HEARTBEAT_MAX
                                                : (tb_ms_t)interval;
    state.awaits_ack = false;
    tb_timer_set(state.heartbeat_timer,
                 (tb_ms_t)(strtoull(tb_random_id().hex + 24, NULL, 16) % (uint64_t)state.interval));
    tb_timer_set(state.handshake_timer, READY_TIMEOUT);
    tb_buf_t frame = {0};
    /* A buffer that grew would leave a copy of the token in freed memory. */
    tb_buf_reserve(&frame, 4 * TB_KIB);
    const bool resumes = state.session[0] != '\0';
    if (!resumes) {
        state.sequence = 0;
        next_identify = tb_clock_now() + IDENTIFY_INTERVAL;
    }
    TB_JSON_DOCUMENT (&frame) {
        tb_json_add_uint(&frame, "op", resumes ? OP_RESUME : OP_IDENTIFY);
        TB_JSON_IN_OBJECT (&frame, "d") {
            if (resumes) {
                tb_json_add_uint(&frame, "seq", state.sequence);
                tb_json_add_cstring(&frame, "session_id", state.session);
            } else {
                tb_json_add_uint(&frame, "intents", INTENTS);
                TB_JSON_IN_OBJECT (&frame, "properties") {
                    tb_json_add_cstring(&frame, "os", "linux");
                    tb_json_add_cstring(&frame, "browser", "tightbeam");
                    tb_json_add_cstring(&frame, "device", "tightbeam");
                }
            }
            tb_json_add_cstring(&frame, "token", state.bot->token);
        }
    }
    send_frame(&frame);
}

static void on_ready(const tb_json_t *data) {
    /* Discord counts from when the identify reached it. */
    next_identify = tb_clock_now() + IDENTIFY_INTERVAL;
    const tb_str_t url = tb_json_get_string(data, "resume_gateway_url");
    if (!may_connect(url) || !tb_str_copy(state.resume_url, sizeof state.resume_url, url) ||
        !tb_str_copy(state.session, sizeof state.session, tb_json_get_string(data, "session_id")))
        state.session[0] = '\0';
    tb_discord_on_new_session(tb_json_get_string(tb_json_get(data, "user"), "id"));
}

static void on_dispatch(const tb_json_t *frame, const tb_json_t *data) {
    const tb_str_t type = tb_json_get_string(frame, "t");
    if (tb_json_get_count(frame, "s") > 0)
        state.sequence = tb_json_get_count(frame, "s");
    if (tb_str_is(type, "MESSAGE_CREATE"))
        tb_discord_on_message(data);
    if (tb_str_is(type, "READY"))
        on_ready(data);
    if (tb_str_is(type, "READY") || tb_str_is(type, "RESUMED")) {
        state.ready_at = tb_clock_now();
        tb_timer_clear(state.handshake_timer);
        tb_channel_set_online(true);
    }
}

static void on_frame(void *unused, tb_str_t text) {
    (void)unused;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *frame = tb_json_read_outline(pool, text, &(tb_err_t){0});
    const tb_json_t *data = tb_json_get(frame, "d");
    const int64_t op = tb_json_is(tb_json_get(frame, "op"), TB_JSON_NUMBER)
                           ? (int64_t)tb_json_get_count(frame, "op")
                           : -1;
    if (op == OP_DISPATCH)
        on_dispatch(frame, data);
    else if (op == OP_HELLO)
        on_hello(data);
    else if (op == OP_HEARTBEAT)
        send_heartbeat();
    else if (op == OP_HEARTBEAT_ACK)
        state.awaits_ack = false;
    else if (op == OP_RECONNECT)
        reconnect(true, 0, "the gateway asked for a new connection");
    else if (op == OP_INVALID_SESSION)
        reconnect(tb_json_is_true(data), 0, "the gateway ended the session");
    else if (op < 0)
        tb_log(TB_WARN, "passing over a frame of the gateway's that cannot be read");
    tb_pool_free(pool);
}

void tb_discord_gateway_start(const tb_bot_t *bot) {
    state = (struct gateway){.bot = bot,
                             .retry_timer = tb_timer_new(connect_now, NULL),
                             .handshake_timer = tb_timer_new(on_handshake_timeout, NULL),
                             .heartbeat_timer = tb_timer_new(on_heartbeat_due, NULL)};
    connect_now(NULL);
}

void tb_discord_gateway_stop(void) {
    disconnect(CLOSE_TO_END);
    tb_timer_free(state.retry_timer);
    tb_timer_free(state.handshake_timer);
    tb_timer_free(state.heartbeat_timer);
}
