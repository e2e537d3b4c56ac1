#include "channel/slack.h"

/* Slack's own notices come from USLACK and USLACKBOT, with no subtype and no bot_id. */
#define SYSTEM_USER_PREFIX "USLACK"

static bool is_from_a_person(const tb_json_t *event, const char *bot_id) {
    static const char *const types[] = {"message", "app_mention", NULL};
    static const char *const subtypes[] = {"", "file_share", "thread_broadcast", "me_message",
                                           NULL};
    const tb_str_t user = tb_json_get_string(event, "user");
    return tb_str_is_one_of(tb_json_get_string(event, "type"), types) &&
           tb_str_is_one_of(tb_json_get_string(event, "subtype"), subtypes) &&
           tb_json_get_string(event, "bot_id").len == 0 && user.len > 0 &&
           !tb_str_is(user, bot_id) && !tb_str_starts(user, SYSTEM_USER_PREFIX);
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
    if (!is_addressed || !is_from_a_person(event, bot_id) || channel.len == 0 || ts.len == 0 ||
        channel.len + ts.len + thread.len > TB_KIB / 2 || !tb_str_is_word(channel, "") ||
        !tb_str_is_word(ts, ".") || !tb_str_is_word(thread, "."))
        return false;
    *message =
        (tb_platform_message_t){.ref = {channel, ts}, .sender = tb_json_get_string(event, "user")};
    if (!is_direct || thread.len > 0)
        message->ref.chat =
            tb_pool_printf(pool, "%.*s:%.*s", TB_FMT(channel), TB_FMT(thread.len ? thread : ts));
    tb_slack_read_content(pool, event, mention, message);
    return true;
}
