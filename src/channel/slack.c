#include "channel/slack.h"

#include "core/loop.h"
#include "core/utf8.h"

#include <string.h>

#define TEXT_MAX 4000
#define REACTION "eyes"
#define REACTION_TRIES_MAX 4
#define REACTION_PAUSE TB_SECOND
#define REACTION_PAUSE_MAX (60 * TB_SECOND)

/* The reaction that shows the agent at work. Its calls go one at a time, or they could cross. */
typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* Holds the sign itself. */
    tb_str_t channel, ts;
    bool is_wanted, is_shown, is_busy;
    unsigned tries;
    tb_timer_t *again;
} sign_t;

static struct {
    const tb_bot_t *bot;
    tb_list_t signs;
    bool may_react, lacks_post_scope;
} state;

/* ---- The API ---- */

void tb_slack_call(tb_rest_call_t call) {
    call.method = "POST";
    call.scheme = "Bearer ";
    tb_rest_send(state.bot, &call);
}

tb_slack_outcome_t tb_slack_outcome(const tb_rest_reply_t *reply, const char *key,
                                    tb_err_t *cause) {
    static const char *const passing[] = {
        "ratelimited",        "rate_limited",        "internal_error",
        "fatal_error",        "service_unavailable", "request_timeout",
        "org_login_required", "team_added_to_org",   NULL};
    static const char *const refusals[] = {
        "not_authed",    "invalid_auth",           "account_inactive",
        "token_revoked", "token_expired",          "user_removed_from_team",
        "team_disabled", "not_allowed_token_type", NULL};
    const tb_str_t error = tb_json_get_string(reply->json, "error"),
                   needed = tb_json_get_string(reply->json, "needed");
    *cause = reply->cause;
    if (reply->status == 200 && tb_json_get_bool(reply->json, "ok"))
        return TB_SLACK_OK;
    if (error.len > 0)
        tb_err_set(cause, "%.*s%s%.*s", TB_FMT(error), needed.len ? ": " : "", TB_FMT(needed));
    if (tb_str_is_one_of(error, refusals)) {
        tb_chat_give_up("Slack refused %s (%s); put a valid one there: xoxb-... in bot-token, "
                        "xapp-... in app-token",
                        key, cause->text);
        return TB_SLACK_GAVE_UP;
    }
    const bool is_passing = tb_rest_is_passing(reply) || tb_str_is_one_of(error, passing) ||
                            (reply->status == 200 && !reply->json);
    return is_passing ? TB_SLACK_LATER : error.len > 0 ? TB_SLACK_NEVER : TB_SLACK_UNSURE;
}

static bool is_missing_scope(const tb_rest_reply_t *reply) {
    return tb_str_is(tb_json_get_string(reply->json, "error"), "missing_scope");
}

/* Leaves the thread's `ts`, or nothing, in `chat`. */
static tb_str_t take_channel(tb_str_t *chat) {
    const char *colon = chat->len ? memchr(chat->ptr, ':', chat->len) : NULL;
    const tb_str_t channel = {chat->ptr, colon ? (size_t)(colon - chat->ptr) : chat->len};
    *chat = tb_str_skip(*chat, channel.len + (colon != NULL));
    return channel;
}

/* ---- Posting ---- */

/* With these three escaped, no text can make a mention or a link with a false label. */
static const char *escape_of(uint32_t code) {
    return code == '&' ? "&amp;" : code == '<' ? "&lt;" : code == '>' ? "&gt;" : NULL;
}

static size_t weigh(uint32_t code) {
    return escape_of(code) ? strlen(escape_of(code)) : tb_utf16_units(code);
}

static void on_posted(void *ctx, const tb_rest_reply_t *reply) {
    tb_part_t *part = ctx;
    tb_err_t cause;
    const tb_slack_outcome_t outcome = tb_slack_outcome(reply, "bot-token", &cause);
    /* Granting a scope leaves the token as it is, so only trying again can find that out. */
    const bool lacks_scope = is_missing_scope(reply);
    if (lacks_scope && !state.lacks_post_scope)
        tb_log(TB_WARN, "the app lacks the scope chat:write; add it and install the app again "
                        "(replies wait until then)");
    state.lacks_post_scope = lacks_scope;
    part->done(part,
               outcome == TB_SLACK_OK                      ? TB_POSTED
               : outcome == TB_SLACK_UNSURE                ? TB_POST_UNSURE
               : outcome == TB_SLACK_NEVER && !lacks_scope ? TB_POST_NEVER
                                                           : TB_POST_LATER,
               reply->retry_after, cause.text);
}

static void post(tb_part_t *part) {
    tb_buf_t text = {0}, body = {0};
    for (const char *at = part->text.ptr; at < part->text.ptr + part->text.len; at++)
        tb_buf_add(&text,
                   escape_of((uint8_t)*at) ? tb_str(escape_of((uint8_t)*at)) : (tb_str_t){at, 1});
    tb_str_t thread = part->ref.chat;
    /* Slack would fetch a link that the model wrote, and with it whatever the link spells out. */
    TB_JSON_DOCUMENT (&body) {
        tb_json_add_bool(&body, "unfurl_links", false);
        tb_json_add_bool(&body, "unfurl_media", false);
        tb_json_add_string(&body, "channel", take_channel(&thread));
        tb_json_add_optional(&body, "thread_ts", thread);
        tb_json_add_string(&body, "text", tb_buf_str(&text));
    }
    tb_buf_free(&text);
    tb_slack_call((tb_rest_call_t){.path = "/chat.postMessage",
                                   .token = state.bot->token,
                                   .body = &body,
                                   .done = on_posted,
                                   .ctx = part});
}

/* ---- The sign of work ---- */

static void forget(sign_t *sign) {
    tb_list_remove(&sign->link);
    tb_timer_free(sign->again);
    tb_pool_free(sign->pool);
}

static void update(sign_t *sign);

static void on_rested(void *ctx) {
    sign_t *sign = ctx;
    sign->is_busy = false;
    update(sign);
}

static void on_reacted(void *ctx, const tb_rest_reply_t *reply) {
    sign_t *sign = ctx;
    const tb_slack_outcome_t outcome = tb_slack_outcome(reply, "bot-token", &(tb_err_t){0});
    if (outcome == TB_SLACK_GAVE_UP)
        state.may_react = false;
    if (state.may_react && is_missing_scope(reply)) {
        tb_log(
            TB_INFO,
            "the app lacks the scope reactions:write, so nothing shows that the agent is working");
        state.may_react = false;
    }
    /* A removal that is lost would leave the sign for good. */
    if ((outcome == TB_SLACK_LATER || outcome == TB_SLACK_UNSURE) && !sign->is_shown &&
        ++sign->tries < REACTION_TRIES_MAX) {
        const tb_ms_t wait = reply->retry_after > 0 ? reply->retry_after : REACTION_PAUSE;
        sign->is_shown = true;
        tb_timer_set(sign->again, wait < REACTION_PAUSE_MAX ? wait : REACTION_PAUSE_MAX);
        return;
    }
    on_rested(sign);
}

static void update(sign_t *sign) {
    if (sign->is_busy)
        return;
    if (sign->is_wanted == sign->is_shown || !state.may_react) {
        if (!sign->is_wanted)
            forget(sign);
        return;
    }
    sign->is_shown = sign->is_wanted;
    sign->is_busy = true;
    tb_buf_t body = {0};
    TB_JSON_DOCUMENT (&body) {
        tb_json_add_cstring(&body, "name", REACTION);
        tb_json_add_string(&body, "channel", sign->channel);
        tb_json_add_string(&body, "timestamp", sign->ts);
    }
    tb_slack_call((tb_rest_call_t){.path = sign->is_shown ? "/reactions.add" : "/reactions.remove",
                                   .token = state.bot->token,
                                   .body = &body,
                                   .done = on_reacted,
                                   .ctx = sign});
}

static void show_work(tb_message_ref_t ref, bool is_working) {
    const tb_str_t channel = take_channel(&ref.chat);
    sign_t *sign = NULL;
    TB_LIST_EACH (link, &state.signs)
        if (tb_str_eq(TB_OWNER(link, sign_t, link)->ts, ref.message_id) &&
            tb_str_eq(TB_OWNER(link, sign_t, link)->channel, channel))
            sign = TB_OWNER(link, sign_t, link);
    if (!sign) {
        tb_pool_t *pool = tb_pool_new();
        sign = TB_NEW(pool, sign_t, 1);
        *sign = (sign_t){.pool = pool,
                         .channel = tb_pool_copy(pool, channel),
                         .ts = tb_pool_copy(pool, ref.message_id),
                         .is_shown = !is_working,
                         .again = tb_timer_new(on_rested, sign)};
        tb_list_append(&state.signs, &sign->link);
    }
    sign->is_wanted = is_working;
    update(sign);
}

/* ---- The platform ---- */

static void start(const tb_bot_t *bot) {
    state.bot = bot;
    state.may_react = true;
    state.lacks_post_scope = false;
    tb_list_init(&state.signs);
    tb_slack_sockets_start(bot);
}

static void stop(void) {
    tb_rest_cancel_all();
    tb_slack_sockets_stop();
    TB_LIST_EACH (link, &state.signs)
        forget(TB_OWNER(link, sign_t, link));
}

const tb_chat_platform_t tb_slack = {
    .default_base_url = "https://slack.com/api",
    .hosts = (const char *const[]){"slack.com", NULL},
    .file_authorization = "Bearer ",
    .file_path = "/files-",
    .part_max = TEXT_MAX,
    .weigh = weigh,
    .start = start,
    .stop = stop,
    .acked = tb_slack_acked,
    .working = show_work,
    .post = post,
};
