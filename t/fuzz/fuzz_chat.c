/* 0: Discord's messages, one a line, and its answers while a chat catches up. 1: a Slack event.
 * 2: a reply to split. */
#include "channel/discord.h"
#include "channel/slack.h"
#include "channel/split.h"
#include "support.h"

#define PART_MAX 500

static tb_rest_call_t asked;

static void require_post(const tb_platform_message_t *post) {
    REQUIRE(post->ref.chat.len > 0 && tb_str_is_word(post->ref.chat, ":."));
    REQUIRE(post->ref.message_id.len > 0 && tb_str_is_word(post->ref.message_id, "."));
    REQUIRE(tb_utf8_valid(post->text) && tb_utf8_valid(post->sender));
    for (size_t i = 0; i < post->attachment_count && i < TB_ATTACHMENTS_MAX; i++)
        REQUIRE(tb_utf8_valid(post->attachments[i].url) &&
                tb_utf8_valid(post->attachments[i].name));
}

WRAP(bool, tb_incoming_offer, const tb_platform_message_t *post) {
    require_post(post);
    REQUIRE(!tb_str_is(post->sender, "1"));
    return !tb_str_is(post->text, "full");
}

WRAP(bool, tb_incoming_has_room, void) {
    return true;
}

WRAP(bool, tb_channel_allows_sender, tb_str_t sender) {
    return !tb_str_is(sender, "9");
}

WRAP(bool, tb_channel_has_allow_from, void) {
    return true;
}

WRAP(const tb_message_ref_t *, tb_channel_known_chats, size_t *count) {
    *count = 0;
    return NULL;
}

WRAP(void, tb_discord_call, tb_rest_call_t call) {
    REQUIRE(!asked.done && tb_str_is_word(tb_str(call.path), "/?=&"));
    asked = call;
}

static void read_discord(tb_pool_t *pool, tb_str_t input) {
    tb_discord_chats_start();
    tb_discord_on_new_session(TB_STR("1"));
    for (tb_str_t line; tb_str_next_line(&input, &line);) {
        const tb_json_t *json = tb_json_read(pool, line, &(tb_err_t){0});
        const tb_rest_call_t call = asked;
        if (call.done && tb_json_is(json, TB_JSON_ARRAY)) {
            asked.done = NULL;
            call.done(call.ctx, &(tb_rest_reply_t){.status = 200, .json = json});
        } else if (json) {
            tb_discord_on_message(json);
        }
        run_loop();
    }
    asked.done = NULL;
    tb_discord_chats_stop();
}

static void read_slack(tb_pool_t *pool, tb_str_t input) {
    const tb_json_t *event = tb_json_read(pool, input, &(tb_err_t){0});
    tb_platform_message_t post;
    if (tb_slack_read_event(pool, event, "UBOT", &post)) {
        require_post(&post);
        REQUIRE(post.sender.len > 0 && !tb_str_is(post.sender, "UBOT"));
    }
}

static size_t weight_of(tb_str_t text) {
    size_t weight = 0;
    for (uint32_t code; text.len > 0; weight += tb_utf16_units(code)) {
        const size_t len = tb_utf8_next(text, &code);
        REQUIRE(len > 0);
        take(&text, len);
    }
    return weight;
}

/* Removes from the start of `text` the letters and digits that `part` has, in order. */
static void cross_off(tb_str_t *text, tb_str_t part) {
    for (size_t i = 0;; i++) {
        while (text->len > 0 && !tb_str_is_word((tb_str_t){text->ptr, 1}, ""))
            take(text, 1);
        if (i == part.len || text->len == 0)
            return;
        take(text, part.ptr[i] == *text->ptr);
    }
}

static void split(tb_pool_t *pool, tb_str_t input) {
    tb_str_t text = tb_utf8_repair(pool, input);
    size_t count;
    const tb_str_t *parts = tb_split(pool, text, PART_MAX, tb_utf16_units, &count);
    cross_off(&text, TB_STR(""));
    for (size_t i = 0; i < count; i++) {
        REQUIRE(weight_of(parts[i]) <= PART_MAX && !tb_utf8_blank(parts[i]));
        cross_off(&text, parts[i]);
    }
    REQUIRE(text.len == 0);
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    if (mode % 3 == 0)
        read_discord(pool, input);
    else if (mode % 3 == 1)
        read_slack(pool, input);
    else
        split(pool, input);
}
