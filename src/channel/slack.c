#include "channel/slack.h"

#include "core/loop.h"
#include "core/utf8.h"

#include <string.h>

#define TEXT_MAX 4000 /* A Markdown block takes 12,000 characters, so the same text fits there. */
#define FORMAT_FAILURES_MAX 2 /* After these, a part is posted as plain text. */
#define REACTION "eyes"
#define REACTION_TRIES_MAX 4
#define REACTION_RETRY_DELAY TB_SECOND
#define REACTION_RETRY_DELAY_MAX (60 * TB_SECOND)

/* The emoji reaction that shows that the agent is working on a message. Only one API call is
 * made at a time, because otherwise a removal could overtake the addition. */
typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* This struct is allocated from the pool too. */
    tb_str_t channel, ts;
    bool is_wanted, is_shown, is_busy;
    unsigned tries;
    tb_timer_t *retry_timer;
} reaction_t;

static struct {
    const tb_bot_t *bot;
    tb_list_t reactions;
    bool may_react, lacks_post_scope;
} state;

/* ---- The API ---- */

void tb_slack_call(tb_rest_call_t call) {
    call.method = "POST";
    call.scheme = "Bearer ";
    tb_rest_send(state.bot, &call);
}

tb_slack_outcome_t tb_slack_outcome(const tb_rest_reply_t *reply, const char *token_file,
                                    tb_err_t *cause) {
    static const char *const transient_errors[] = {
        "ratelimited",        "rate_limited",        "internal_error",
        "fatal_error",        "service_unavailable", "request_timeout",
        "org_login_required", "team_added_to_org",   NULL};
    static const char *const token_errors[] = {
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
    if (tb_str_is_one_of(error, token_errors)) {
        tb_channel_give_up("Slack refused %s (%s); put a valid one there: xoxb-... in bot-token, "
                           "xapp-... in app-token",
                           token_file, cause->text);
        return TB_SLACK_TOKEN_REFUSED;
    }
    const bool is_transient = tb_rest_is_transient(reply) ||
                              tb_str_is_one_of(error, transient_errors) ||
                              (reply->status == 200 && !reply->json);
    return is_transient    ? TB_SLACK_RETRY
           : error.len > 0 ? TB_SLACK_REJECTED
                           : TB_SLACK_UNKNOWN_ERROR;
}

static bool is_missing_scope(const tb_rest_reply_t *reply) {
    return tb_str_is(tb_json_get_string(reply->json, "error"), "missing_scope");
}

/* Returns the channel's id, and reduces `chat` to the thread's `ts`, which may be empty. */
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

static size_t char_length(uint32_t code) {
    return escape_of(code) ? strlen(escape_of(code)) : tb_utf16_units(code);
}

/* Slack has many errors for a block, such as too many headings or tables. So each refusal that is
 * not known to be about the chat or the app is put down to the block. */
static bool may_be_about_block(const tb_rest_reply_t *reply) {
    static const char *const other_errors[] = {"missing_scope", "not_in_channel",
                                               "channel_not_found", "is_archived", NULL};
    return !tb_str_is_one_of(tb_json_get_string(reply->json, "error"), other_errors);
}

static void post(tb_reply_part_t *part);

static void on_posted(void *ctx, const tb_rest_reply_t *reply) {
    tb_reply_part_t *part = ctx;
    tb_err_t cause;
    const tb_slack_outcome_t outcome = tb_slack_outcome(reply, "bot-token", &cause);
    if (outcome == TB_SLACK_REJECTED && part->format_failures < FORMAT_FAILURES_MAX &&
        may_be_about_block(reply)) {
        tb_log(TB_INFO, "Slack refused a formatted reply (%s), so it is posted as plain text",
               tb_bot_redact(state.bot, tb_str(cause.text)).text);
        part->format_failures = FORMAT_FAILURES_MAX;
        post(part);
        return;
    }
    /* A block that Slack cannot translate may also look like a fault that will pass. */
    if (outcome != TB_SLACK_OK && reply->status != 0 && reply->status != 429 &&
        may_be_about_block(reply))
        part->format_failures++;
    /* The post is retried, because granting a scope does not change the token and so cannot be
     * detected in any other way. */
    const bool lacks_scope = is_missing_scope(reply);
    if (lacks_scope && !state.lacks_post_scope)
        tb_log(TB_WARN, "the app lacks the scope chat:write; add it and install the app again "
                        "(replies wait until then)");
    state.lacks_post_scope = lacks_scope;
    part->done(part,
               outcome == TB_SLACK_OK                         ? TB_POSTED
               : outcome == TB_SLACK_UNKNOWN_ERROR            ? TB_POST_UNKNOWN_ERROR
               : outcome == TB_SLACK_REJECTED && !lacks_scope ? TB_POST_REJECTED
                                                              : TB_POST_RETRY,
               reply->retry_after, cause.text);
}

static void add_markdown_block(tb_buf_t *body, tb_reply_part_t *part) {
    tb_buf_t markdown = {0};
    if (part->format_failures >= FORMAT_FAILURES_MAX || !tb_slack_markdown(part->text, &markdown)) {
        part->format_failures = FORMAT_FAILURES_MAX;
        return;
    }
    TB_JSON_IN_ARRAY (body, "blocks") {
        TB_JSON_IN_OBJECT (body, NULL) {
            tb_json_add_cstring(body, "type", "markdown");
            tb_json_add_string(body, "text", tb_buf_str(&markdown));
        }
    }
    tb_buf_free(&markdown);
}

/* With a block, `text` is shown only in notifications and to screen readers. */
static void post(tb_reply_part_t *part) {
    tb_buf_t text = {0}, body = {0};
    for (const char *at = part->text.ptr; at < part->text.ptr + part->text.len; at++)
        tb_buf_add(&text,
                   escape_of((uint8_t)*at) ? tb_str(escape_of((uint8_t)*at)) : (tb_str_t){at, 1});
    tb_str_t thread = part->ref.chat;
    /* Unfurling is off because Slack would fetch each link that the model wrote, which could
     * leak data that the model put in the URL. */
    TB_JSON_DOCUMENT (&body) {
        tb_json_add_bool(&body, "unfurl_links", false);
        tb_json_add_bool(&body, "unfurl_media", false);
        tb_json_add_string(&body, "channel", take_channel(&thread));
        tb_json_add_optional(&body, "thread_ts", thread);
        tb_json_add_string(&body, "text", tb_buf_str(&text));
        add_markdown_block(&body, part);
    }
    tb_buf_free(&text);
    tb_slack_call((tb_rest_call_t){.path = "/chat.postMessage",
                                   .token = state.bot->token,
                                   .body = &body,
                                   .done = on_posted,
                                   .ctx = part});
}

/* ---- The "working" reaction ---- */

static void free_reaction(reaction_t *reaction) {
    tb_list_remove(&reaction->link);
    tb_timer_free(reaction->retry_timer);
    tb_pool_free(reaction->pool);
}

static void sync_reaction(reaction_t *reaction);

static void on_reaction_idle(void *ctx) {
    reaction_t *reaction = ctx;
    reaction->is_busy = false;
    sync_reaction(reaction);
}

static void on_reacted(void *ctx, const tb_rest_reply_t *reply) {
    reaction_t *reaction = ctx;
    const tb_slack_outcome_t outcome = tb_slack_outcome(reply, "bot-token", &(tb_err_t){0});
    if (outcome == TB_SLACK_TOKEN_REFUSED)
        state.may_react = false;
    if (state.may_react && is_missing_scope(reply)) {
        tb_log(
            TB_INFO,
            "the app lacks the scope reactions:write, so nothing shows that the agent is working");
        state.may_react = false;
    }
    /* A failed removal is retried, because the reaction would otherwise stay forever. */
    if ((outcome == TB_SLACK_RETRY || outcome == TB_SLACK_UNKNOWN_ERROR) && !reaction->is_shown &&
        ++reaction->tries < REACTION_TRIES_MAX) {
        const tb_ms_t wait = reply->retry_after > 0 ? reply->retry_after : REACTION_RETRY_DELAY;
        reaction->is_shown = true;
        tb_timer_set(reaction->retry_timer,
                     wait < REACTION_RETRY_DELAY_MAX ? wait : REACTION_RETRY_DELAY_MAX);
        return;
    }
    on_reaction_idle(reaction);
}

static void sync_reaction(reaction_t *reaction) {
    if (reaction->is_busy)
        return;
    if (reaction->is_wanted == reaction->is_shown || !state.may_react) {
        if (!reaction->is_wanted)
            free_reaction(reaction);
        return;
    }
    reaction->is_shown = reaction->is_wanted;
    reaction->is_busy = true;
    tb_buf_t body = {0};
    TB_JSON_DOCUMENT (&body) {
        tb_json_add_cstring(&body, "name", REACTION);
        tb_json_add_string(&body, "channel", reaction->channel);
        tb_json_add_string(&body, "timestamp", reaction->ts);
    }
    tb_slack_call(
        (tb_rest_call_t){.path = reaction->is_shown ? "/reactions.add" : "/reactions.remove",
                         .token = state.bot->token,
                         .body = &body,
                         .done = on_reacted,
                         .ctx = reaction});
}

static void show_work(tb_message_ref_t ref, bool is_working) {
    const tb_str_t channel = take_channel(&ref.chat);
    reaction_t *reaction = NULL;
    TB_LIST_EACH (link, &state.reactions)
        if (tb_str_eq(TB_OWNER(link, reaction_t, link)->ts, ref.message_id) &&
            tb_str_eq(TB_OWNER(link, reaction_t, link)->channel, channel))
            reaction = TB_OWNER(link, reaction_t, link);
    if (!reaction) {
        tb_pool_t *pool = tb_pool_new();
        reaction = TB_NEW(pool, reaction_t, 1);
        *reaction = (reaction_t){.pool = pool,
                                 .channel = tb_pool_copy(pool, channel),
                                 .ts = tb_pool_copy(pool, ref.message_id),
                                 .is_shown = !is_working,
                                 .retry_timer = tb_timer_new(on_reaction_idle, reaction)};
        tb_list_append(&state.reactions, &reaction->link);
    }
    reaction->is_wanted = is_working;
    sync_reaction(reaction);
}

/* ---- The platform ---- */

static void start(const tb_bot_t *bot) {
    state.bot = bot;
    state.may_react = true;
    state.lacks_post_scope = false;
    tb_list_init(&state.reactions);
    tb_slack_sockets_start(bot);
}

static void stop(void) {
    tb_rest_cancel_all();
    tb_slack_sockets_stop();
    TB_LIST_EACH (link, &state.reactions)
        free_reaction(TB_OWNER(link, reaction_t, link));
}

const tb_platform_driver_t tb_slack = {
    .default_base_url = "https://slack.com/api",
    .hosts = (const char *const[]){"slack.com", NULL},
    .file_auth_scheme = "Bearer ",
    .file_path_prefix = "/files-",
    .file_denied = "Slack did not let the bot read it; the operator must give the app the scope "
                   "files:read, and install it again",
    .part_length_max = TEXT_MAX,
    .char_length = char_length,
    .start = start,
    .stop = stop,
    .acked = tb_slack_acked,
    .working = show_work,
    .post = post,
};
