/* Selects the events that are a person's message to the bot. */
#include "channel/slack.h"
#include "core/clock.h"

/* Slack's own notices come from USLACK and USLACKBOT, with no subtype and no bot_id. */
#define SYSTEM_USER_PREFIX "USLACK"
#define APP_POSTS_MAX 25
#define APP_POSTS_PAUSE (300 * TB_SECOND)
#define APP_SENDERS_MAX 256 /* As many as allow_from can hold. */

/* What a sender has posted through apps since the sender last typed a message, or paused. */
typedef struct {
    char user[TB_SLACK_ID_SIZE];
    char newest_ts[TB_SLACK_ID_SIZE]; /* Of the posts that were counted. */
    tb_ms_t counted_at;
    unsigned count;
} app_posts_t;

static app_posts_t app_posts[APP_SENDERS_MAX];
static size_t next_app_sender;

static app_posts_t *find_app_posts(tb_str_t user) {
    for (size_t i = 0; i < APP_SENDERS_MAX; i++)
        if (tb_str_is(user, app_posts[i].user))
            return &app_posts[i];
    return NULL;
}

/* A person's post through an app can look like a bot's post: both have a `user` and a `bot_id`. So
 * it is heard only if allow_from names that user. Even then the app may answer each reply of ours,
 * so only a limited number of such posts in a row is heard. */
static bool admit_app_post(tb_str_t user, tb_str_t ts) {
    if (!tb_channel_has_allow_from() || !tb_channel_allows_sender(user))
        return false;
    app_posts_t *posts = find_app_posts(user);
    if (!posts) {
        posts = &app_posts[next_app_sender++ % APP_SENDERS_MAX];
        *posts = (app_posts_t){0};
        tb_str_copy(posts->user, sizeof posts->user, user);
    }
    /* Slack sends a message more than once, so only a newer one counts. */
    if (!tb_message_id_is_newer(ts, posts->newest_ts))
        return true;
    if (tb_clock_now() - posts->counted_at > APP_POSTS_PAUSE)
        posts->count = 0;
    if (posts->count == APP_POSTS_MAX)
        tb_log(TB_WARN,
               "%s has posted %d messages in a row through an app, which may be a loop of "
               "bots; further ones are ignored until that person types a message, or for %g s",
               posts->user, APP_POSTS_MAX, TB_SECONDS(APP_POSTS_PAUSE));
    if (++posts->count > APP_POSTS_MAX)
        return false;
    posts->counted_at = tb_clock_now();
    tb_str_copy(posts->newest_ts, sizeof posts->newest_ts, ts);
    return true;
}

static bool admit_sender(const tb_json_t *event, tb_str_t ts) {
    const tb_str_t user = tb_json_get_string(event, "user");
    if (tb_json_get_string(event, "bot_id").len > 0)
        return admit_app_post(user, ts);
    app_posts_t *posts = find_app_posts(user);
    if (posts)
        posts->count = 0;
    return true;
}

/* A bot's own post may name its user in `bot_profile`. */
static bool may_be_from_a_person(const tb_json_t *event, const char *bot_id) {
    static const char *const types[] = {"message", "app_mention", NULL};
    static const char *const subtypes[] = {"", "file_share", "thread_broadcast", "me_message",
                                           NULL};
    const tb_str_t user = tb_json_get_string(event, "user");
    return tb_str_is_one_of(tb_json_get_string(event, "type"), types) &&
           tb_str_is_one_of(tb_json_get_string(event, "subtype"), subtypes) && user.len > 0 &&
           !tb_str_is(user, bot_id) &&
           !tb_str_eq(user, tb_json_get_string(tb_json_get(event, "bot_profile"), "user_id")) &&
           !tb_str_starts(user, SYSTEM_USER_PREFIX);
}

bool tb_slack_read_event(tb_pool_t *pool, const tb_json_t *event, const char *bot_id,
                         tb_platform_message_t *message) {
    const tb_str_t channel = tb_json_get_string(event, "channel"),
                   ts = tb_json_get_string(event, "ts");
    const tb_str_t text = tb_json_get_string(event, "text"),
                   thread = tb_json_get_string(event, "thread_ts");
    const char *mention = tb_pool_printf(pool, "<@%s>", bot_id).ptr;
    const bool is_direct =
        tb_str_is(tb_json_get_string(event, "channel_type"), "im") || tb_str_starts(channel, "D");
    const bool is_addressed = is_direct ||
                              tb_str_is(tb_json_get_string(event, "type"), "app_mention") ||
                              tb_str_has(text, mention);
    if (!is_addressed || !may_be_from_a_person(event, bot_id) || channel.len == 0 || ts.len == 0 ||
        channel.len + ts.len + thread.len > TB_KIB / 2 || !tb_str_is_word(channel, "") ||
        !tb_str_is_word(ts, ".") || !tb_str_is_word(thread, ".") || !admit_sender(event, ts))
        return false;
    *message =
        (tb_platform_message_t){.ref = {channel, ts}, .sender = tb_json_get_string(event, "user")};
    if (!is_direct || thread.len > 0)
        message->ref.chat =
            tb_pool_printf(pool, "%.*s:%.*s", TB_FMT(channel), TB_FMT(thread.len ? thread : ts));
    tb_slack_read_content(pool, event, mention, message);
    return true;
}
