#include "channel/slack.h"

#include "core/loop.h"
#include "core/utf8.h"

#include <string.h>

#define TEXT_MAX 4000 /* A Markdown block takes 12,000 characters, so the same text fits there. */
#define FORMAT_FAILURES_MAX 2 /* After these, a part is posted as plain text. */
/* Slack has no way to make a second try harmless, so each try may add a copy. The last one is in
 * plain text. */
#define UNCERTAIN_TRIES_MAX (FORMAT_FAILURES_MAX + 1)
#define WAIT_MAX (3600 * TB_SECOND)

static struct {
    const tb_bot_t *bot;
    bool lacks_post_scope;
    tb_ms_t next_post_at; /* Slack's Retry-After holds for each call of the method. */
} state;

/* ---- The API ---- */

void tb_slack_call(tb_rest_call_t call) {
    call.method = "POST";
    call.scheme = "Bearer ";
    tb_rest_send(state.bot, &call);
}

tb_slack_outcome_t tb_slack_outcome(const tb_rest_reply_t *reply, const char *token_file,
                                    tb_err_t *cause) {
    static const char *const transient_errors[] = {"ratelimited",
                                                   "rate_limited",
                                                   "service_unavailable",
                                                   "request_timeout",
                                                   "org_login_required",
                                                   "team_added_to_org",
                                                   NULL};
    /* Slack's reference says of both that a part of the operation may have succeeded. */
    static const char *const uncertain_errors[] = {"internal_error", "fatal_error", NULL};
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
    if (tb_str_is_one_of(error, transient_errors))
        return TB_SLACK_RETRY;
    if (tb_str_is_one_of(error, uncertain_errors) || tb_rest_is_uncertain(reply) ||
        (reply->status / 100 == 2 && error.len == 0))
        return TB_SLACK_UNCERTAIN;
    return tb_rest_is_transient(reply) ? TB_SLACK_RETRY
           : error.len > 0             ? TB_SLACK_REJECTED
                                       : TB_SLACK_UNKNOWN_ERROR;
}

bool tb_slack_is_error(const tb_rest_reply_t *reply, const char *error) {
    return tb_str_is(tb_json_get_string(reply->json, "error"), error);
}

tb_ms_t tb_slack_retry_after(const tb_rest_reply_t *reply) {
    return reply->retry_after < WAIT_MAX ? reply->retry_after : WAIT_MAX;
}

tb_str_t tb_slack_take_channel(tb_str_t *chat) {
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
    static const char *const other_errors[] = {
        "missing_scope",           "not_in_channel",        "channel_not_found", "is_archived",
        "cannot_reply_to_message", "messages_tab_disabled", "ekm_access_denied", "no_permission",
        "message_limit_exceeded",  "ratelimited",           "rate_limited",      NULL};
    const tb_str_t error = tb_json_get_string(reply->json, "error");
    return !tb_str_is_one_of(error, other_errors) && !tb_str_starts(error, "restricted_action");
}

static tb_post_outcome_t post_outcome(tb_slack_outcome_t outcome, const tb_rest_reply_t *reply) {
    if (outcome == TB_SLACK_OK)
        return TB_POSTED;
    if (outcome == TB_SLACK_UNCERTAIN)
        return TB_POST_UNCERTAIN;
    if (outcome == TB_SLACK_UNKNOWN_ERROR)
        return TB_POST_UNKNOWN_ERROR;
    if (outcome != TB_SLACK_REJECTED || tb_slack_is_error(reply, "missing_scope"))
        return TB_POST_RETRY;
    /* Such as slack_connect_file_link_sharing_blocked, for a link in the text. */
    return tb_str_has(tb_json_get_string(reply->json, "error"), "_sharing_blocked")
               ? TB_POST_TEXT_BLOCKED
               : TB_POST_REJECTED;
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
    const bool lacks_scope = tb_slack_is_error(reply, "missing_scope");
    if (lacks_scope && !state.lacks_post_scope)
        tb_log(TB_WARN, "the app lacks the scope chat:write; add it and install the app again "
                        "(replies wait until then)");
    state.lacks_post_scope = lacks_scope;
    if (outcome == TB_SLACK_OK && !tb_str_has(part->ref.chat, ":"))
        tb_slack_remember_post(part->ref.chat, tb_json_get_string(reply->json, "ts"), part->text);
    else if (outcome == TB_SLACK_RETRY && reply->retry_after > 0)
        state.next_post_at = tb_clock_now() + tb_slack_retry_after(reply);
    part->done(part, post_outcome(outcome, reply), reply->retry_after, cause.text);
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
    const tb_ms_t wait = state.next_post_at - tb_clock_now();
    if (wait > 0) {
        part->done(part, TB_POST_RETRY, wait, "Slack's rate limit");
        return;
    }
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
        tb_json_add_string(&body, "channel", tb_slack_take_channel(&thread));
        tb_json_add_optional(&body, "thread_ts", thread);
        tb_json_add_string(&body, "text", tb_buf_str(&text));
        add_markdown_block(&body, part);
    }
    tb_buf_free(&text);
    tb_slack_call((tb_rest_call_t){.path = "/chat.postMessage",
                                   .token = state.bot->token,
                                   .body = &body,
                                   .is_alone = part->uncertain_tries > 0,
                                   .done = on_posted,
                                   .ctx = part});
}

/* ---- Files ---- */

/* files.info takes no JSON. */
static void look_up_file(tb_str_t id, tb_rest_call_t call) {
    tb_pool_t *pool = tb_pool_new();
    tb_buf_t form = {0};
    tb_buf_printf(&form, "file=%s", tb_url_escape(pool, id));
    tb_pool_free(pool);
    tb_slack_call((tb_rest_call_t){.path = "/files.info",
                                   .token = state.bot->token,
                                   .body = &form,
                                   .is_form = true,
                                   .done = call.done,
                                   .ctx = call.ctx});
}

static bool read_file_info(tb_pool_t *pool, const tb_rest_reply_t *reply, tb_attachment_t *file) {
    tb_err_t cause;
    const tb_slack_outcome_t outcome = tb_slack_outcome(reply, "bot-token", &cause);
    if (outcome == TB_SLACK_OK) {
        *file = tb_slack_read_file(tb_json_get(reply->json, "file"));
        file->url = tb_pool_copy(pool, file->url);
        file->name = tb_pool_copy(pool, file->name);
    } else if (tb_slack_is_error(reply, "missing_scope")) {
        file->obstacle = tb_slack.file_denied;
    } else {
        file->obstacle = tb_pool_printf(pool, "Slack gave no address for it (files.info: %s)",
                                        tb_bot_redact(state.bot, tb_str(cause.text)).text)
                             .ptr;
    }
    return outcome == TB_SLACK_OK || outcome == TB_SLACK_REJECTED ||
           outcome == TB_SLACK_TOKEN_REFUSED;
}

/* ---- The platform ---- */

static void start(const tb_bot_t *bot) {
    state.bot = bot;
    state.lacks_post_scope = false;
    tb_slack_reactions_start(bot);
    tb_slack_sockets_start(bot);
}

static void stop(void) {
    tb_rest_cancel_all();
    tb_slack_sockets_stop();
    tb_slack_reactions_stop();
    tb_slack_forget_posts();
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
    .uncertain_tries_max = UNCERTAIN_TRIES_MAX,
    .start = start,
    .stop = stop,
    .acked = tb_slack_acked,
    .working = tb_slack_show_work,
    .post = post,
    .look_up_file = look_up_file,
    .read_file_info = read_file_info,
};
