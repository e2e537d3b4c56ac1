/* The controller keeps the newest message of each chat, and a new session fetches what follows
 * that. So a chat's messages must be handed over in order: live ones wait while it is behind. */
#include "channel/discord.h"
#include "core/loop.h"
#include "history/limits.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define PER_PAGE 100
#define PAGES_MAX 10
#define HELD_MAX 1000
#define TRIES_MAX 6
#define FIRST_PAUSE 250
#define LONGEST_PAUSE (30 * TB_SECOND)
#define MARK_AFTER (60 * TB_SECOND)
#define TYPE_REPLY 19

typedef struct {
    char id[TB_SNOWFLAKE_SIZE];
    tb_link_t link; /* The least recently addressed first. */
    char last[TB_SNOWFLAKE_SIZE];
    bool is_unmarked; /* The controller has not been told of `last`. */
    enum { UNKNOWN, DIRECT, IN_SERVER } kind;
    bool is_behind;
    tb_buf_t held; /* The JSON of each live message that waits, as the items of an open array. */
    size_t held_count;
} chat_t;

#define CHAT_OF(each) TB_OWNER(each, chat_t, link)

static struct chats {
    char bot_id[TB_SNOWFLAKE_SIZE];
    tb_list_t list;
    size_t count;
    tb_timer_t *mark, *next;
    bool will_mark;
    chat_t *fetching;
    bool is_busy, is_outdated; /* With a call or a pause; and that began before this session. */
    unsigned pages, tries;
    tb_ms_t pause;
} state;

static bool is_newer(tb_str_t id, const char *than) {
    return id.len != strlen(than) ? id.len > strlen(than) : strncmp(id.ptr, than, id.len) > 0;
}

/* ---- Chats ---- */

static chat_t *find(tb_str_t id) {
    TB_LIST_EACH (link, &state.list)
        if (tb_str_is(id, CHAT_OF(link)->id))
            return CHAT_OF(link);
    return NULL;
}

static void forget(chat_t *chat) {
    tb_list_remove(&chat->link);
    state.count--;
    tb_buf_free(&chat->held);
    free(chat);
}

static chat_t *add(tb_str_t id) {
    TB_LIST_EACH (link, &state.list)
        if (state.count >= TB_CHATS_MAX && !CHAT_OF(link)->is_behind)
            forget(CHAT_OF(link));
    chat_t *chat = tb_alloc(sizeof *chat);
    tb_str_copy(chat->id, sizeof chat->id, id);
    tb_list_append(&state.list, &chat->link);
    state.count++;
    return chat;
}

bool tb_discord_is_direct(tb_str_t id) {
    const chat_t *chat = find(id);
    return chat && chat->kind == DIRECT;
}

/* Or the next catch-up would have to read all that was said in a busy chat since it last had a
 * message for us. */
static void mark_all(void *unused) {
    (void)unused;
    state.will_mark = false;
    TB_LIST_EACH (link, &state.list) {
        chat_t *chat = CHAT_OF(link);
        if (chat->is_unmarked && tb_chat_has_controller())
            chat->is_unmarked =
                !tb_incoming_offer(&(tb_post_in_t){.ref = {tb_str(chat->id), tb_str(chat->last)}});
    }
}

static void move_to(chat_t *chat, tb_str_t id, bool was_offered) {
    if (!is_newer(id, chat->last))
        return;
    tb_str_copy(chat->last, sizeof chat->last, id);
    chat->is_unmarked = !was_offered;
    if (!was_offered && !state.will_mark)
        tb_timer_set(state.mark, MARK_AFTER);
    state.will_mark = state.will_mark || !was_offered;
}

static void fetch_after(tb_ms_t wait) {
    state.is_busy = true;
    tb_timer_set(state.next, wait);
}

/* Discord sends no event twice, so one that found no room is fetched, with all that follows it. */
static void fall_behind(chat_t *chat, tb_str_t id) {
    char before[TB_SNOWFLAKE_SIZE];
    tb_str_copy(before, sizeof before, id);
    const uint64_t number = strtoull(before, NULL, 10);
    snprintf(before, sizeof before, "%" PRIu64, number - (number > 0));
    move_to(chat, tb_str(before), false);
    chat->is_behind = true;
    if (!state.is_busy)
        fetch_after(0);
}

/* ---- Messages ---- */

static bool is_for_us(const tb_json_t *message, bool is_direct) {
    const tb_json_t *author = tb_json_get(message, "author");
    const uint64_t type = tb_json_get_count(message, "type");
    bool is_addressed = is_direct;
    TB_JSON_EACH_ITEM (mention, tb_json_get(message, "mentions"))
        is_addressed = is_addressed || tb_str_is(tb_json_get_string(mention, "id"), state.bot_id);
    return is_addressed && (type == 0 || type == TYPE_REPLY) && !tb_json_get_bool(author, "bot") &&
           !tb_json_get_bool(author, "system") &&
           tb_json_get_string(message, "webhook_id").len == 0 &&
           !tb_str_is(tb_json_get_string(author, "id"), state.bot_id);
}

static bool offer(const tb_json_t *message, tb_message_ref_t ref, tb_str_t sender) {
    const tb_json_t *list = tb_json_get(message, "attachments");
    const size_t count = tb_json_item_count(list);
    tb_attachment_t *attachments = tb_alloc((count + 1) * sizeof *attachments);
    tb_attachment_t *next = attachments;
    TB_JSON_EACH_ITEM (item, list)
        *next++ = (tb_attachment_t){tb_json_get_string(item, "url"),
                                    tb_json_get_string(item, "filename")};
    const tb_str_t content = tb_json_get_string(message, "content");
    char mention[TB_SNOWFLAKE_SIZE + 4];
    snprintf(mention, sizeof mention, "<@%s%s>",
             tb_str_starts(tb_str_trim(content), "<@!") ? "!" : "", state.bot_id);
    const bool was_taken = tb_incoming_offer(&(tb_post_in_t){
        ref, sender, tb_chat_text(content, mention, count > 0), attachments, count});
    free(attachments);
    return was_taken;
}

/* `chat` is NULL for one that we do not follow yet. False if it has fallen behind. */
static bool take(chat_t *chat, tb_str_t chat_id, const tb_json_t *message, bool is_direct) {
    const tb_message_ref_t ref = {chat_id, tb_json_get_string(message, "id")};
    const tb_str_t sender = tb_json_get_string(tb_json_get(message, "author"), "id");
    if (!tb_discord_is_id(ref.message_id))
        return true;
    const bool is_offered = is_for_us(message, is_direct),
               counts = is_offered && tb_chat_hears(sender);
    const bool is_put_off = is_offered && !offer(message, ref, sender) && counts;
    if (counts && !chat)
        chat = add(chat_id);
    if (counts) {
        tb_list_remove(&chat->link);
        tb_list_append(&state.list, &chat->link);
    }
    if (!chat)
        return true;
    chat->kind = is_direct ? DIRECT : IN_SERVER;
    if (is_put_off)
        fall_behind(chat, ref.message_id);
    else
        move_to(chat, ref.message_id, counts);
    return !is_put_off;
}

static bool is_live_direct(const tb_json_t *message) {
    return tb_json_get_string(message, "guild_id").len == 0;
}

void tb_discord_message(const tb_json_t *message) {
    const tb_str_t id = tb_json_get_string(message, "channel_id");
    chat_t *chat = find(id);
    const bool is_direct = is_live_direct(message);
    if (!tb_discord_is_id(id) || (!(chat && chat->is_behind) && take(chat, id, message, is_direct)))
        return;
    chat = find(id);
    if (!is_for_us(message, is_direct) || chat->held_count == HELD_MAX)
        return;
    if (chat->held_count++ == 0)
        tb_json_open_array(&chat->held, NULL);
    tb_json_add_raw(&chat->held, NULL, message->span);
}

/* ---- Catching up ---- */

/* False if the chat has fallen behind again. */
static bool take_held(chat_t *chat) {
    const size_t depth =
        4; /* The list, a message, its attachments or mentions, and each of those. */
    tb_pool_t *pool = tb_pool_new();
    tb_json_close_array(&chat->held);
    const tb_str_t messages = tb_pool_copy(pool, tb_buf_str(&chat->held));
    chat->held.len--; /* The array is open again. */
    bool ok = true;
    TB_JSON_EACH_ITEM (message, tb_json_read_stored(pool, messages, depth, &(tb_err_t){0}))
        if (ok && is_newer(tb_json_get_string(message, "id"), chat->last))
            ok = take(chat, tb_str(chat->id), message, is_live_direct(message));
    tb_pool_free(pool);
    return ok;
}

static void finish_chat(tb_ms_t wait) {
    chat_t *chat = state.fetching;
    state.fetching = NULL;
    fetch_after(wait);
    if (state.is_outdated)
        return;
    chat->is_behind = false;
    if (chat->held_count > 0 && take_held(chat)) {
        tb_buf_free(&chat->held);
        chat->held_count = 0;
    }
}

/* False, having dealt with it, unless the call worked. */
static bool has_worked(const tb_rest_reply_t *reply) {
    if (tb_discord_is_refused(reply))
        return false;
    if (reply->status == 200 && reply->json)
        return true;
    const bool may_pass = tb_rest_is_passing(reply) || !tb_discord_is_own_error(reply);
    if (may_pass && (reply->retry_after > 0 || ++state.tries < TRIES_MAX)) {
        state.pause = tb_backoff(state.pause, FIRST_PAUSE, LONGEST_PAUSE);
        fetch_after(reply->retry_after > 0 ? reply->retry_after : state.pause);
        return false;
    }
    tb_log(TB_WARN, "cannot fetch what was written in chat %s while no Job was connected (%s)%s",
           state.fetching->id, reply->cause.text,
           reply->status == 403 ? "; give the bot View Channel and Read Message History there"
                                : "");
    state.is_outdated = false;
    finish_chat(0);
    return false;
}

static int compare_ids(const void *a, const void *b) {
    const tb_str_t x = tb_json_get_string(*(const tb_json_t *const *)a, "id"),
                   y = tb_json_get_string(*(const tb_json_t *const *)b, "id");
    return x.len != y.len ? (x.len > y.len ? 1 : -1) : x.len ? memcmp(x.ptr, y.ptr, x.len) : 0;
}

static void on_page(void *unused, const tb_rest_reply_t *reply) {
    (void)unused;
    if (!has_worked(reply))
        return;
    chat_t *chat = state.fetching;
    const tb_json_t *page[PER_PAGE];
    size_t count = 0;
    TB_JSON_EACH_ITEM (message, reply->json)
        if (count < PER_PAGE)
            page[count++] = message;
    qsort((void *)page, count, sizeof(const tb_json_t *), compare_ids);
    for (size_t i = 0; i < count; i++) {
        if (!take(chat, tb_str(chat->id), page[i], chat->kind == DIRECT)) {
            fetch_after(reply->spent_for);
            return;
        }
    }
    if (count == PER_PAGE && ++state.pages < PAGES_MAX) {
        fetch_after(reply->spent_for);
        return;
    }
    if (count == PER_PAGE)
        tb_log(TB_WARN,
               "more than %d messages were missed in chat %s, and the rest are not fetched",
               PER_PAGE * PAGES_MAX, chat->id);
    finish_chat(0);
}

/* A fetched message does not say whether it is in a server. */
static void on_chat(void *unused, const tb_rest_reply_t *reply) {
    (void)unused;
    if (!has_worked(reply))
        return;
    state.fetching->kind = is_live_direct(reply->json) ? DIRECT : IN_SERVER;
    fetch_after(0);
}

/* One in which a person is waiting goes first. */
static chat_t *next_behind(void) {
    chat_t *found = NULL;
    TB_LIST_EACH (link, &state.list)
        if (CHAT_OF(link)->is_behind && (!found || found->held_count == 0))
            found = CHAT_OF(link);
    return found;
}

static void fetch(void *unused) {
    (void)unused;
    if (!state.fetching) {
        state.fetching = next_behind();
        state.pages = state.tries = 0;
        state.pause = 0;
    }
    const chat_t *chat = state.fetching;
    state.is_busy = chat != NULL;
    state.is_outdated = false;
    if (!chat)
        return;
    const tb_ms_t wait = tb_incoming_has_room() ? tb_discord_global_wait() : FIRST_PAUSE;
    if (wait > 0) {
        fetch_after(wait);
        return;
    }
    tb_buf_t path = {0};
    tb_buf_printf(&path, "/channels/%s", chat->id);
    if (chat->kind != UNKNOWN)
        tb_buf_printf(&path, "/messages?after=%s&limit=%d", chat->last, PER_PAGE);
    tb_discord_call(
        (tb_rest_call_t){"GET", path.data, .done = chat->kind == UNKNOWN ? on_chat : on_page});
    tb_buf_free(&path);
}

void tb_discord_ready(tb_str_t bot_id) {
    tb_str_copy(state.bot_id, sizeof state.bot_id, bot_id);
    size_t count;
    const tb_message_ref_t *known = tb_chat_known_chats(&count);
    for (size_t i = 0; i < count; i++)
        if (tb_discord_is_id(known[i].chat) && tb_discord_is_id(known[i].message_id) &&
            !find(known[i].chat))
            move_to(add(known[i].chat), known[i].message_id, true);
    TB_LIST_EACH (link, &state.list)
        CHAT_OF(link)->is_behind = true;
    state.is_outdated = true;
    if (!state.is_busy)
        fetch_after(0);
}

void tb_discord_chats_start(void) {
    state = (struct chats){.mark = tb_timer_new(mark_all, NULL), .next = tb_timer_new(fetch, NULL)};
    tb_list_init(&state.list);
}

void tb_discord_chats_stop(void) {
    TB_LIST_EACH (link, &state.list)
        forget(CHAT_OF(link));
    tb_timer_free(state.mark);
    tb_timer_free(state.next);
}
