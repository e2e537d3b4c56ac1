/* Selects the messages that are addressed to the bot, and catches up on missed messages.
 *
 * The controller stores the id of the newest message of each chat. A new session fetches the
 * messages after that id through the HTTP API; until it has them all, the chat is "behind". A
 * chat's messages must reach the controller in order, or the stored id would skip some. So
 * messages that arrive from the gateway are deferred while their chat is behind. */
#include "channel/discord.h"
#include "core/loop.h"
#include "history/limits.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define PER_PAGE 100
#define PAGES_MAX 10
#define DEFERRED_MAX 1000
#define TRIES_MAX 6
#define BACKOFF_MIN 250
#define BACKOFF_MAX (30 * TB_SECOND)
#define POSITION_REPORT_DELAY (60 * TB_SECOND)
#define TYPE_REPLY 19

typedef struct {
    char id[TB_SNOWFLAKE_SIZE];
    /* The list starts with the chat in which the bot was least recently addressed. */
    tb_link_t link;
    char last_read_id[TB_SNOWFLAKE_SIZE];
    bool is_position_unreported; /* The controller does not know `last_read_id` yet. */
    enum { UNKNOWN, DIRECT, IN_SERVER } kind;
    bool is_behind;
    tb_buf_t deferred; /* The deferred messages, as a JSON array that is not closed yet. */
    size_t deferred_count;
} chat_t;

#define CHAT_OF(each) TB_OWNER(each, chat_t, link)

static struct chats {
    char bot_id[TB_SNOWFLAKE_SIZE];
    tb_list_t list;
    size_t count;
    tb_timer_t *position_timer, *fetch_timer;
    bool is_report_scheduled;
    chat_t *fetching;
    bool is_busy;     /* A fetch, or the wait before a fetch, is in progress. */
    bool is_outdated; /* A new session has started since the last fetch was sent. */
    unsigned pages, tries;
    tb_ms_t backoff;
} state;

/* ---- Chats ---- */

static chat_t *find_chat(tb_str_t id) {
    TB_LIST_EACH (link, &state.list)
        if (tb_str_is(id, CHAT_OF(link)->id))
            return CHAT_OF(link);
    return NULL;
}

static void remove_chat(chat_t *chat) {
    tb_list_remove(&chat->link);
    state.count--;
    tb_buf_free(&chat->deferred);
    free(chat);
}

static chat_t *add_chat(tb_str_t id) {
    TB_LIST_EACH (link, &state.list)
        if (state.count >= TB_CHATS_MAX && !CHAT_OF(link)->is_behind)
            remove_chat(CHAT_OF(link));
    chat_t *chat = tb_alloc(sizeof *chat);
    tb_str_copy(chat->id, sizeof chat->id, id);
    tb_list_append(&state.list, &chat->link);
    state.count++;
    return chat;
}

bool tb_discord_is_direct(tb_str_t id) {
    const chat_t *chat = find_chat(id);
    return chat && chat->kind == DIRECT;
}

/* Tells the controller how far each chat has been read. Without this, the next catch-up in a
 * busy chat would fetch everything since the last message that was addressed to the bot. */
static void report_positions(void *unused) {
    (void)unused;
    state.is_report_scheduled = false;
    TB_LIST_EACH (link, &state.list) {
        chat_t *chat = CHAT_OF(link);
        if (chat->is_position_unreported && tb_channel_has_controller())
            chat->is_position_unreported = !tb_incoming_offer(
                &(tb_platform_message_t){.ref = {tb_str(chat->id), tb_str(chat->last_read_id)}});
    }
}

static void advance_position(chat_t *chat, tb_str_t id, bool was_offered) {
    if (!tb_message_id_is_newer(id, chat->last_read_id))
        return;
    tb_str_copy(chat->last_read_id, sizeof chat->last_read_id, id);
    chat->is_position_unreported = !was_offered;
    if (!was_offered && !state.is_report_scheduled)
        tb_timer_set(state.position_timer, POSITION_REPORT_DELAY);
    state.is_report_scheduled = state.is_report_scheduled || !was_offered;
}

static void fetch_after(tb_ms_t wait) {
    state.is_busy = true;
    tb_timer_set(state.fetch_timer, wait);
}

/* Called when the incoming queue has no room for message `id`. The gateway never repeats an
 * event, so that message and all later messages are fetched through the HTTP API. */
static void fall_behind(chat_t *chat, tb_str_t id) {
    char before[TB_SNOWFLAKE_SIZE];
    tb_str_copy(before, sizeof before, id);
    const uint64_t number = strtoull(before, NULL, 10);
    snprintf(before, sizeof before, "%" PRIu64, number - (number > 0));
    advance_position(chat, tb_str(before), false);
    chat->is_behind = true;
    if (!state.is_busy)
        fetch_after(0);
}

/* ---- Messages ---- */

static bool is_for_bot(const tb_json_t *message, bool is_direct) {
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
    tb_pool_t *pool = tb_pool_new();
    tb_platform_message_t read = {.ref = ref, .sender = sender};
    tb_discord_read_content(pool, message, state.bot_id, &read);
    const bool was_queued = tb_incoming_offer(&read);
    tb_pool_free(pool);
    return was_queued;
}

/* `chat` is NULL if the chat is not tracked yet. Returns false if the incoming queue was full,
 * which puts the chat behind. */
static bool process_message(chat_t *chat, tb_str_t chat_id, const tb_json_t *message,
                            bool is_direct) {
    const tb_message_ref_t ref = {chat_id, tb_json_get_string(message, "id")};
    const tb_str_t sender = tb_json_get_string(tb_json_get(message, "author"), "id");
    if (!tb_discord_is_id(ref.message_id))
        return true;
    const bool is_offered = is_for_bot(message, is_direct),
               is_allowed = is_offered && tb_channel_allows_sender(sender);
    const bool is_queue_full = is_offered && !offer(message, ref, sender) && is_allowed;
    if (is_allowed && !chat)
        chat = add_chat(chat_id);
    if (is_allowed) {
        tb_list_remove(&chat->link);
        tb_list_append(&state.list, &chat->link);
    }
    if (!chat)
        return true;
    chat->kind = is_direct ? DIRECT : IN_SERVER;
    if (is_queue_full)
        fall_behind(chat, ref.message_id);
    else
        advance_position(chat, ref.message_id, is_allowed);
    return !is_queue_full;
}

static bool has_no_guild(const tb_json_t *message) {
    return tb_json_get_string(message, "guild_id").len == 0;
}

void tb_discord_on_message(const tb_json_t *message) {
    const tb_str_t id = tb_json_get_string(message, "channel_id");
    chat_t *chat = find_chat(id);
    const bool is_direct = has_no_guild(message);
    if (tb_str_is(tb_json_get_string(tb_json_get(message, "author"), "id"), state.bot_id))
        tb_discord_on_own_post(tb_json_get_string(message, "nonce"));
    if (!tb_discord_is_id(id) ||
        (!(chat && chat->is_behind) && process_message(chat, id, message, is_direct)))
        return;
    chat = find_chat(id);
    if (!is_for_bot(message, is_direct) || chat->deferred_count == DEFERRED_MAX)
        return;
    if (chat->deferred_count++ == 0)
        tb_json_open_array(&chat->deferred, NULL);
    tb_json_add_raw(&chat->deferred, NULL, message->span);
}

/* ---- Catching up ---- */

/* False if the chat has fallen behind again. */
static bool process_deferred(chat_t *chat) {
    tb_pool_t *pool = tb_pool_new();
    tb_json_close_array(&chat->deferred);
    const tb_str_t messages = tb_pool_copy(pool, tb_buf_str(&chat->deferred));
    /* Removes the closing bracket, so that more messages can be added. */
    chat->deferred.len--;
    bool ok = true;
    TB_JSON_EACH_ITEM (message,
                       tb_json_read_stored(pool, messages, TB_JSON_DEPTH_MAX, &(tb_err_t){0}))
        if (ok && tb_message_id_is_newer(tb_json_get_string(message, "id"), chat->last_read_id))
            ok = process_message(chat, tb_str(chat->id), message, has_no_guild(message));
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
    if (chat->deferred_count > 0 && process_deferred(chat)) {
        tb_buf_free(&chat->deferred);
        chat->deferred_count = 0;
    }
}

/* Returns true if the call succeeded. Otherwise schedules a retry, skips the chat or gives up. */
static bool check_reply(const tb_rest_reply_t *reply) {
    if (tb_discord_is_token_refused(reply))
        return false;
    if (reply->status == 200 && reply->json)
        return true;
    const bool may_retry = tb_rest_is_transient(reply) || !tb_discord_is_api_error(reply);
    if (may_retry &&
        ((reply->status == 429 && reply->retry_after > 0) || ++state.tries < TRIES_MAX)) {
        state.backoff = tb_backoff(state.backoff, BACKOFF_MIN, BACKOFF_MAX);
        fetch_after(reply->retry_after > 0 ? reply->retry_after : state.backoff);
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
    if (!check_reply(reply))
        return;
    chat_t *chat = state.fetching;
    const tb_json_t *page[PER_PAGE];
    size_t count = 0;
    TB_JSON_EACH_ITEM (message, reply->json)
        if (count < PER_PAGE)
            page[count++] = message;
    qsort((void *)page, count, sizeof(const tb_json_t *), compare_ids);
    for (size_t i = 0; i < count; i++) {
        if (!process_message(chat, tb_str(chat->id), page[i], chat->kind == DIRECT)) {
            fetch_after(reply->rate_limit_wait);
            return;
        }
    }
    if (count == PER_PAGE && ++state.pages < PAGES_MAX) {
        fetch_after(reply->rate_limit_wait);
        return;
    }
    if (count == PER_PAGE)
        tb_log(TB_WARN,
               "more than %d messages were missed in chat %s, and the rest are not fetched",
               PER_PAGE * PAGES_MAX, chat->id);
    finish_chat(0);
}

/* A fetched message does not say whether it is a direct message, so the chat itself is fetched
 * first. */
static void on_chat(void *unused, const tb_rest_reply_t *reply) {
    (void)unused;
    if (!check_reply(reply))
        return;
    state.fetching->kind = has_no_guild(reply->json) ? DIRECT : IN_SERVER;
    fetch_after(0);
}

/* A chat with deferred messages goes first, because a person is waiting there. */
static chat_t *next_behind(void) {
    chat_t *found = NULL;
    TB_LIST_EACH (link, &state.list)
        if (CHAT_OF(link)->is_behind && (!found || found->deferred_count == 0))
            found = CHAT_OF(link);
    return found;
}

static void fetch(void *unused) {
    (void)unused;
    if (!state.fetching) {
        state.fetching = next_behind();
        state.pages = state.tries = 0;
        state.backoff = 0;
    }
    const chat_t *chat = state.fetching;
    state.is_busy = chat != NULL;
    state.is_outdated = false;
    if (!chat)
        return;
    const tb_ms_t wait = tb_incoming_has_room() ? tb_discord_global_wait() : BACKOFF_MIN;
    if (wait > 0) {
        fetch_after(wait);
        return;
    }
    tb_buf_t path = {0};
    tb_buf_printf(&path, "/channels/%s", chat->id);
    if (chat->kind != UNKNOWN)
        tb_buf_printf(&path, "/messages?after=%s&limit=%d", chat->last_read_id, PER_PAGE);
    tb_discord_call(
        (tb_rest_call_t){"GET", path.data, .done = chat->kind == UNKNOWN ? on_chat : on_page});
    tb_buf_free(&path);
}

void tb_discord_on_new_session(tb_str_t bot_id) {
    tb_str_copy(state.bot_id, sizeof state.bot_id, bot_id);
    size_t count;
    const tb_message_ref_t *known = tb_channel_known_chats(&count);
    for (size_t i = 0; i < count; i++)
        if (tb_discord_is_id(known[i].chat) && tb_discord_is_id(known[i].message_id) &&
            !find_chat(known[i].chat))
            advance_position(add_chat(known[i].chat), known[i].message_id, true);
    TB_LIST_EACH (link, &state.list)
        CHAT_OF(link)->is_behind = true;
    state.is_outdated = true;
    if (!state.is_busy)
        fetch_after(0);
}

void tb_discord_chats_start(void) {
    state = (struct chats){.position_timer = tb_timer_new(report_positions, NULL),
                           .fetch_timer = tb_timer_new(fetch, NULL)};
    tb_list_init(&state.list);
}

void tb_discord_chats_stop(void) {
    TB_LIST_EACH (link, &state.list)
        remove_chat(CHAT_OF(link));
    tb_timer_free(state.position_timer);
    tb_timer_free(state.fetch_timer);
}
