#include "channel/slack.h"

static bool is_from_a_person(const tb_json_t *event, const char *bot_id) {
    static const char *const types[] = {"message", "app_mention", NULL};
    static const char *const subtypes[] = {"", "file_share", "thread_broadcast", "me_message",
                                           NULL};
    const tb_str_t user = tb_json_get_string(event, "user");
    return tb_str_is_one_of(tb_json_get_string(event, "type"), types) &&
           tb_str_is_one_of(tb_json_get_string(event, "subtype"), subtypes) &&
           tb_json_get_string(event, "bot_id").len == 0 && user.len > 0 &&
           !tb_str_is(user, bot_id) && !tb_str_is(user, "USLACKBOT");
}

static tb_str_t unescape(tb_pool_t *pool, tb_str_t text) {
    static const char *const entities[][2] = {{"&amp;", "&"}, {"&lt;", "<"}, {"&gt;", ">"}};
    char *out = tb_pool_alloc_raw(pool, text.len + 1);
    size_t len = 0;
    while (text.len > 0) {
        size_t taken = 1;
        out[len] = *text.ptr;
        for (size_t i = 0; i < TB_COUNT(entities); i++) {
            if (tb_str_starts(text, entities[i][0])) {
                out[len] = *entities[i][1];
                taken = tb_str(entities[i][0]).len;
            }
        }
        len++;
        text = tb_str_skip(text, taken);
    }
    return (tb_str_t){out, len};
}

/* An external file gets no URL. The sender chooses that URL, and could point it at a file that
 * only the bot may read. */
static tb_str_t download_url_of(const tb_json_t *file) {
    if (tb_json_get_bool(file, "is_external"))
        return TB_STR("");
    const tb_str_t url = tb_json_get_string(file, "url_private_download");
    return url.len ? url : tb_json_get_string(file, "url_private");
}

static void read_files(tb_pool_t *pool, const tb_json_t *files, tb_platform_message_t *message) {
    tb_attachment_t *attachments =
        TB_NEW(pool, tb_attachment_t, message->attachment_count = tb_json_item_count(files));
    size_t count = 0;
    TB_JSON_EACH_ITEM (file, files)
        attachments[count++] =
            (tb_attachment_t){download_url_of(file), tb_json_get_string(file, "name")};
    message->attachments = attachments;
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
    read_files(pool, tb_json_get(event, "files"), message);
    message->text =
        unescape(pool, tb_platform_message_text(text, mention, message->attachment_count > 0));
    return true;
}
