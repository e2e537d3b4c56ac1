/* Reads what a Discord message holds. */
#include "channel/content.h"
#include "channel/discord.h"

#define COMPONENT_DEPTH_MAX 8

static void add_field(tb_content_t *content, const tb_json_t *object, const char *key) {
    tb_content_add_line(content, "", tb_json_get_string(object, key), "");
}

static void add_embed(tb_content_t *content, const tb_json_t *embed) {
    tb_content_add_note(content, "Embed");
    add_field(content, tb_json_get(embed, "author"), "name");
    add_field(content, embed, "title");
    add_field(content, embed, "url");
    add_field(content, embed, "description");
    TB_JSON_EACH_ITEM (field, tb_json_get(embed, "fields")) {
        tb_content_add_line(content, "", tb_json_get_string(field, "name"), ":");
        add_field(content, field, "value");
    }
    add_field(content, tb_json_get(embed, "footer"), "text");
    if (tb_json_get_given(embed, "image") || tb_json_get_given(embed, "video") ||
        tb_str_is(tb_json_get_string(embed, "type"), "image"))
        tb_content_add_note(content, "Its image or video is not shown.");
    tb_content_add_note(content, "End of embed");
}

static void add_poll(tb_content_t *content, const tb_json_t *poll) {
    tb_content_add_line(content, "[Poll] ",
                        tb_json_get_string(tb_json_get(poll, "question"), "text"), "");
    TB_JSON_EACH_ITEM (answer, tb_json_get(poll, "answers"))
        tb_content_add_line(content, "- ",
                            tb_json_get_string(tb_json_get(answer, "poll_media"), "text"), "");
}

/* An app's message may have all of its text in components, which nest. */
/* NOLINTNEXTLINE(misc-no-recursion): COMPONENT_DEPTH_MAX limits it. */
static void add_components(tb_content_t *content, const tb_json_t *parent, unsigned depth) {
    TB_JSON_EACH_ITEM (component, tb_json_get(parent, "components")) {
        add_field(content, component, "content");
        if (depth < COMPONENT_DEPTH_MAX)
            add_components(content, component, depth + 1);
    }
}

/* Adds everything but the message's `content`, and the messages that it holds. */
static void add_parts(tb_content_t *content, const tb_json_t *message) {
    TB_JSON_EACH_ITEM (embed, tb_json_get(message, "embeds"))
        add_embed(content, embed);
    TB_JSON_EACH_ITEM (sticker, tb_json_get(message, "sticker_items"))
        tb_content_add_line(content, "[The sticker \"", tb_json_get_string(sticker, "name"), "\"]");
    add_poll(content, tb_json_get(message, "poll"));
    add_components(content, message, 1);
    TB_JSON_EACH_ITEM (file, tb_json_get(message, "attachments"))
        tb_content_attach(content, (tb_attachment_t){.url = tb_json_get_string(file, "url"),
                                                     .name = tb_json_get_string(file, "filename")});
}

static void add_forwards(tb_content_t *content, const tb_json_t *message) {
    TB_JSON_EACH_ITEM (snapshot, tb_json_get(message, "message_snapshots")) {
        tb_content_add_note(content, "Forwarded message");
        add_field(content, tb_json_get(snapshot, "message"), "content");
        add_parts(content, tb_json_get(snapshot, "message"));
        tb_content_add_note(content, "End of forwarded message");
    }
}

/* Adds the message that is replied to. Discord blanks it if the bot may not read it. */
static void add_quoted(tb_content_t *content, const tb_json_t *message) {
    tb_content_add_note(content, "In reply to this message");
    const size_t before = content->text.len + content->attachment_count;
    add_field(content, message, "content");
    add_parts(content, message);
    add_forwards(content, message);
    if (content->text.len + content->attachment_count == before)
        tb_content_add_note(content, "Discord withheld its content, since the bot does not use the "
                                     "Message Content intent. The sender can paste the text, or "
                                     "forward it to the bot directly.");
    tb_content_add_note(content, "End of that message");
}

void tb_discord_read_content(tb_pool_t *pool, const tb_json_t *json, const char *bot_id,
                             tb_platform_message_t *message) {
    tb_content_t content = {0};
    add_parts(&content, json);
    add_forwards(&content, json);
    const tb_str_t typed = tb_json_get_string(json, "content");
    const bool is_by_nickname = tb_str_starts(tb_str_trim(typed), "<@!");
    const char *mention = tb_pool_printf(pool, "<@%s%s>", is_by_nickname ? "!" : "", bot_id).ptr;
    const bool is_command = tb_content_is_command(typed, mention);
    const tb_json_t *quoted = is_command ? NULL : tb_json_get_given(json, "referenced_message");
    /* The bot's own posts are in the conversation already, so an excerpt is enough. */
    if (quoted && tb_str_is(tb_json_get_string(tb_json_get(quoted, "author"), "id"), bot_id))
        tb_content_add_own_quote(&content,
                                 tb_content_excerpt(pool, tb_json_get_string(quoted, "content")));
    else if (quoted)
        add_quoted(&content, quoted);
    else if (!is_command && tb_json_is(tb_json_get(json, "referenced_message"), TB_JSON_NULL))
        tb_content_add_note(&content, "In reply to a message that has been deleted.");
    tb_content_finish(&content, pool, typed, mention, message);
}
