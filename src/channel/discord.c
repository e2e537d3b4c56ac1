#include "channel/discord.h"

#include "core/loop.h"
#include "core/utf8.h"
#include "core/version.h"

#include <stdlib.h>

#define CONTENT_MAX 2000
#define NONCE_MAX 25
#define TYPING_INTERVAL (8 * TB_SECOND) /* Discord shows the indicator for 10 seconds. */
#define TYPING_CALLS_MAX 8              /* At one time. */
#define TYPING_CALLS_PER_SECOND 20 /* Discord allows a bot 50 calls, and the posts need some. */
/* These take about a minute, for which the nonce keeps Discord from making a second post. */
#define UNCERTAIN_TRIES_MAX 8
#define NONCES_KEPT 256
#define LIMITS_KEPT 64
#define MISSING_ACCESS 50001
#define MISSING_PERMISSIONS 50013
#define NEEDS_HISTORY_PERMISSION 160002
#define BLOCKED_BY_AUTOMOD 200000
#define BLOCKED_AS_HARMFUL_LINK 240000
/* Without this flag, Discord would fetch every link that the model writes. */
#define SUPPRESS_EMBEDS 4

/* The rate limits and missing permissions of one chat. */
typedef struct {
    char chat[TB_SNOWFLAKE_SIZE];
    tb_ms_t next_post_at, next_typing_at;
    bool refuses_references;
} chat_limits_t;

typedef struct {
    tb_link_t link;
    tb_link_t due_link;
    char chat[TB_SNOWFLAKE_SIZE];
    size_t messages; /* How many messages the agent is working on. */
    tb_timer_t *timer;
    bool is_calling; /* An API call is in progress. */
} typing_t;

static struct {
    const tb_bot_t *bot;
    const char *version; /* The API version to put in paths, if base-url has none. */
    tb_ms_t global_limit_until;
    chat_limits_t limits[LIMITS_KEPT];
    size_t next_limit;
    /* Of the bot's newest posts, as the gateway reported them. */
    char nonces[NONCES_KEPT][NONCE_MAX + 1];
    size_t next_nonce;
    tb_list_t typing;
    tb_list_t typing_due; /* The indicators that wait for their turn to be sent. */
    tb_timer_t *typing_timer;
    unsigned typing_calls, typing_calls_this_second;
    tb_ms_t typing_second_ends_at;
} state;

/* ---- The API ---- */

bool tb_discord_is_id(tb_str_t text) {
    for (size_t i = 0; i < text.len; i++)
        if (text.ptr[i] < '0' || text.ptr[i] > '9')
            return false;
    return text.len > 0 && text.len < TB_SNOWFLAKE_SIZE;
}

void tb_discord_call(tb_rest_call_t call) {
    tb_buf_t path = {0};
    tb_buf_printf(&path, "%s%s", state.version, call.path);
    call.path = path.data;
    call.scheme = "Bot ";
    call.token = state.bot->token;
    call.header = "User-Agent: DiscordBot (https://tightbeam.dev, " TB_VERSION ")";
    tb_rest_send(state.bot, &call);
    tb_buf_free(&path);
}

bool tb_discord_is_token_refused(const tb_rest_reply_t *reply) {
    if (reply->status == 429 && tb_json_get_bool(reply->json, "global"))
        state.global_limit_until = tb_clock_now() + reply->retry_after;
    if (reply->status == 401)
        tb_channel_give_up("Discord refused the bot's token (401); put a new one in bot-token");
    return reply->status == 401;
}

bool tb_discord_is_api_error(const tb_rest_reply_t *reply) {
    return tb_json_is(tb_json_get(reply->json, "code"), TB_JSON_NUMBER);
}

tb_ms_t tb_discord_global_wait(void) {
    return state.global_limit_until - tb_clock_now();
}

/* ---- Posting ---- */

/* The entry for a new chat replaces the oldest entry. */
static chat_limits_t *limits_of(tb_str_t chat) {
    for (size_t i = 0; i < LIMITS_KEPT; i++)
        if (tb_str_is(chat, state.limits[i].chat))
            return &state.limits[i];
    chat_limits_t *limit = &state.limits[state.next_limit++ % LIMITS_KEPT];
    *limit = (chat_limits_t){0};
    tb_str_copy(limit->chat, sizeof limit->chat, chat);
    return limit;
}

static tb_ms_t time_until_allowed(tb_ms_t time) {
    return (time > state.global_limit_until ? time : state.global_limit_until) - tb_clock_now();
}

static tb_str_t nonce_of(const tb_reply_part_t *part) {
    return tb_utf8_cut(tb_str(part->id.hex), NONCE_MAX);
}

void tb_discord_on_own_post(tb_str_t nonce) {
    tb_str_copy(state.nonces[state.next_nonce++ % NONCES_KEPT], NONCE_MAX + 1, nonce);
}

static bool is_in_chat(const tb_reply_part_t *part) {
    for (size_t i = 0; i < NONCES_KEPT; i++)
        if (tb_str_is(nonce_of(part), state.nonces[i]))
            return true;
    return false;
}

static void post(tb_reply_part_t *part);

static void on_posted(void *ctx, const tb_rest_reply_t *reply) {
    tb_reply_part_t *part = ctx;
    chat_limits_t *limit = limits_of(part->ref.chat);
    const uint64_t code = tb_json_get_count(reply->json, "code");
    const bool is_refused = tb_discord_is_token_refused(reply);
    limit->next_post_at = tb_clock_now() + reply->rate_limit_wait;
    tb_err_t cause = reply->cause;
    if (tb_json_get_string(reply->json, "message").len > 0)
        tb_err_set(&cause, "%s, code %llu: %.*s", cause.text, (unsigned long long)code,
                   TB_FMT(tb_json_get_string(reply->json, "message")));
    if (code == MISSING_ACCESS || code == MISSING_PERMISSIONS)
        tb_err_set(&cause,
                   "%s; give the bot View Channel, Send Messages and Send Messages in Threads in "
                   "chat %s",
                   cause.text, limit->chat);
    /* A second try normally returns the post that the first one made. If it fails too, the gateway
     * has had the time to report that post. */
    if (reply->status / 100 == 2 || (part->uncertain_tries > 0 && is_in_chat(part))) {
        part->done(part, TB_POSTED, 0, "");
    } else if (code == BLOCKED_BY_AUTOMOD || code == BLOCKED_AS_HARMFUL_LINK) {
        part->done(part, TB_POST_TEXT_BLOCKED, 0, cause.text);
    } else if (code == NEEDS_HISTORY_PERMISSION && !limit->refuses_references) {
        tb_log(TB_WARN,
               "the bot lacks Read Message History in chat %s, so it can neither quote messages "
               "there nor fetch missed ones; give it that permission",
               limit->chat);
        limit->refuses_references = true;
        post(part);
    } else if (tb_rest_is_uncertain(reply)) {
        part->done(part, TB_POST_UNCERTAIN, reply->retry_after, cause.text);
    } else if (is_refused || tb_rest_is_transient(reply)) {
        part->done(part, TB_POST_RETRY, reply->retry_after, cause.text);
    } else {
        part->done(part, tb_discord_is_api_error(reply) ? TB_POST_REJECTED : TB_POST_UNKNOWN_ERROR,
                   0, cause.text);
    }
}

static void put_post(tb_buf_t *body, const tb_reply_part_t *part, const chat_limits_t *limit) {
    TB_JSON_DOCUMENT (body) {
        TB_JSON_IN_OBJECT (body, "allowed_mentions")
            tb_json_add_raw(body, "parse", TB_STR("[]"));
        tb_json_add_bool(body, "enforce_nonce", true);
        tb_json_add_string(body, "nonce", nonce_of(part));
        tb_json_add_uint(body, "flags", SUPPRESS_EMBEDS);
        tb_json_add_string(body, "content", part->text);
        if (part->number == 0 && tb_discord_is_id(part->ref.message_id) &&
            !limit->refuses_references && !tb_discord_is_direct(part->ref.chat)) {
            TB_JSON_IN_OBJECT (body, "message_reference") {
                tb_json_add_string(body, "message_id", part->ref.message_id);
                tb_json_add_bool(body, "fail_if_not_exists", false);
            }
        }
    }
}

static void post(tb_reply_part_t *part) {
    if (!tb_discord_is_id(part->ref.chat)) {
        part->done(part, TB_POST_REJECTED, 0, "its chat is not one of Discord's");
        return;
    }
    const chat_limits_t *limit = limits_of(part->ref.chat);
    const tb_ms_t wait = time_until_allowed(limit->next_post_at);
    if (wait > 0) {
        part->done(part, TB_POST_RETRY, wait, "Discord's rate limit");
        return;
    }
    tb_buf_t body = {0}, path = {0};
    put_post(&body, part, limit);
    tb_buf_printf(&path, "/channels/%.*s/messages", TB_FMT(part->ref.chat));
    tb_discord_call((tb_rest_call_t){"POST", path.data, .body = &body,
                                     .is_alone = part->uncertain_tries > 0, .done = on_posted,
                                     .ctx = part});
    tb_buf_free(&path);
}

/* ---- Typing ---- */

static void forget_typing(typing_t *typing) {
    tb_list_remove(&typing->link);
    tb_list_remove(&typing->due_link);
    tb_timer_free(typing->timer);
    free(typing);
}

/* If Discord refuses the typing indicator in a chat, the call is not repeated, because Discord
 * bans an IP address that makes too many refused calls. */
static void on_typing_sent(void *ctx, const tb_rest_reply_t *reply) {
    typing_t *typing = ctx;
    const bool is_refused = tb_discord_is_token_refused(reply);
    limits_of(tb_str(typing->chat))->next_typing_at =
        tb_clock_now() + reply->retry_after + reply->rate_limit_wait;
    typing->is_calling = false;
    state.typing_calls--;
    tb_timer_set(state.typing_timer, 0);
    if (typing->messages == 0)
        forget_typing(typing);
    else if (!is_refused && (reply->status / 100 == 2 || tb_rest_is_transient(reply)))
        tb_timer_set(typing->timer, TYPING_INTERVAL);
}

static void send_typing(typing_t *typing) {
    tb_list_remove(&typing->due_link);
    const tb_ms_t wait = time_until_allowed(limits_of(tb_str(typing->chat))->next_typing_at);
    if (wait > 0) {
        tb_timer_set(typing->timer, wait);
        return;
    }
    tb_buf_t path = {0};
    tb_buf_printf(&path, "/channels/%s/typing", typing->chat);
    typing->is_calling = true;
    state.typing_calls++;
    state.typing_calls_this_second++;
    tb_discord_call((tb_rest_call_t){"POST", path.data, .done = on_typing_sent, .ctx = typing});
    tb_buf_free(&path);
}

static void send_due_typing(void *unused) {
    (void)unused;
    const tb_ms_t now = tb_clock_now();
    if (now >= state.typing_second_ends_at) {
        state.typing_second_ends_at = now + TB_SECOND;
        state.typing_calls_this_second = 0;
    }
    TB_LIST_EACH (link, &state.typing_due) {
        if (state.typing_calls == TYPING_CALLS_MAX)
            return;
        if (state.typing_calls_this_second == TYPING_CALLS_PER_SECOND) {
            tb_timer_set(state.typing_timer, state.typing_second_ends_at - now);
            return;
        }
        send_typing(TB_OWNER(link, typing_t, due_link));
    }
}

static void on_typing_due(void *ctx) {
    typing_t *typing = ctx;
    tb_list_append(&state.typing_due, &typing->due_link);
    send_due_typing(NULL);
}

static void show_work(tb_message_ref_t ref, bool is_working) {
    TB_LIST_EACH (link, &state.typing) {
        typing_t *typing = TB_OWNER(link, typing_t, link);
        if (!tb_str_is(ref.chat, typing->chat))
            continue;
        typing->messages =
            is_working ? typing->messages + 1 : typing->messages - (typing->messages > 0);
        if (typing->messages == 0 && !typing->is_calling)
            forget_typing(typing);
        return;
    }
    if (!is_working || !tb_discord_is_id(ref.chat))
        return;
    typing_t *typing = tb_alloc(sizeof *typing);
    tb_str_copy(typing->chat, sizeof typing->chat, ref.chat);
    typing->messages = 1;
    typing->timer = tb_timer_new(on_typing_due, typing);
    tb_list_append(&state.typing, &typing->link);
    on_typing_due(typing);
}

/* ---- The platform ---- */

static void start(const tb_bot_t *bot) {
    tb_str_t path = bot->base_url.path;
    state.bot = bot;
    state.version = tb_str_take_end(&path, "/api") ? "/v10" : "";
    tb_list_init(&state.typing);
    tb_list_init(&state.typing_due);
    state.typing_calls = 0;
    state.typing_timer = tb_timer_new(send_due_typing, NULL);
    tb_discord_chats_start();
    tb_discord_gateway_start(bot);
}

static void stop(void) {
    tb_rest_cancel_all();
    tb_discord_gateway_stop();
    tb_discord_chats_stop();
    TB_LIST_EACH (link, &state.typing)
        forget_typing(TB_OWNER(link, typing_t, link));
    tb_timer_free(state.typing_timer);
}

const tb_platform_driver_t tb_discord = {
    .default_base_url = "https://discord.com/api/v10",
    .hosts = (const char *const[]){"discord.com", "discord.gg", "discordapp.com", "discordapp.net",
                                   NULL},
    .part_length_max = CONTENT_MAX,
    .char_length = tb_utf16_units,
    .uncertain_tries_max = UNCERTAIN_TRIES_MAX,
    .start = start,
    .stop = stop,
    .working = show_work,
    .post = post,
};
