#include "conversation/sharing.h"

#include "conversation/conversation_state.h"

#include <stdlib.h>

/* Only a holder that dies makes a waiter wait this long, since one that gives back says so. */
#define HELD_RETRY 500
#define AWAY_RETRY 200
#define HOLD_DIGITS 15

bool tb_conversation_is_shared(const tb_conversation_t *conversation) {
    return conversation->cache->logs->catch_up != NULL;
}

uint64_t tb_conversation_log_id(const tb_conversation_t *conversation) {
    return conversation->sharing.log_id;
}

/* ---- The hold ---- */

static void draw_hold(tb_conversation_t *conversation) {
    const tb_id_t id = tb_host_new_id(conversation->cache->host);
    conversation->sharing.hold.number =
        1 + strtoull(id.hex + strlen(id.hex) - HOLD_DIGITS, NULL, 16);
    tb_list_append(&conversation->cache->with_holds, &conversation->sharing.hold_link);
}

static void forget_hold(tb_sharing_t *sharing) {
    tb_list_remove(&sharing->hold_link);
    sharing->hold = (tb_hold_t){0};
    sharing->is_held = sharing->is_held_elsewhere = false;
}

/* A read of the router's log must not take back a hold that was lost, since it would not bring what
 * the main log has gained meanwhile. */
tb_hold_t tb_conversation_hold(const tb_conversation_t *conversation) {
    if (conversation->state == LOADING && conversation->busy_log == TB_ROUTER_LOG)
        return (tb_hold_t){0};
    return conversation->sharing.hold;
}

tb_named_hold_t *tb_conversation_cache_holds(const tb_conversation_cache_t *cache, size_t *count) {
    tb_named_hold_t *holds = NULL;
    size_t capacity = 0;
    *count = 0;
    TB_LIST_EACH (link, &cache->with_holds) {
        const tb_conversation_t *conversation =
            TB_OWNER(link, tb_conversation_t, sharing.hold_link);
        holds = tb_grow(holds, *count, &capacity, sizeof *holds);
        holds[(*count)++] =
            (tb_named_hold_t){conversation->name, conversation->sharing.hold.number};
    }
    return holds;
}

bool tb_conversation_is_held(const tb_conversation_t *conversation) {
    return conversation->sharing.is_held;
}

bool tb_conversation_is_held_elsewhere(const tb_conversation_t *conversation) {
    return conversation->sharing.is_held_elsewhere;
}

void tb_conversation_give_back_with_append(tb_conversation_t *conversation) {
    conversation->sharing.hold.ends = conversation->sharing.is_held;
}

static void end_hold(tb_conversation_t *conversation) {
    tb_sharing_t *sharing = &conversation->sharing;
    if (sharing->hold.number != 0)
        conversation->cache->logs->give_back(conversation->name, sharing->hold.number);
    forget_hold(sharing);
}

static bool is_busy(const tb_conversation_t *conversation) {
    return conversation->state == LOADING || conversation->state == APPENDING;
}

void tb_conversation_give_back(tb_conversation_t *conversation) {
    if (!is_busy(conversation))
        end_hold(conversation);
}

void tb_sharing_stop(tb_conversation_t *conversation) {
    end_hold(conversation);
    tb_list_remove(&conversation->sharing.retry_link);
}

/* ---- Catching up ---- */

uint64_t tb_conversation_moment(const tb_conversation_t *conversation) {
    return conversation->sharing.reads_begun;
}

void tb_sharing_read_on(tb_conversation_t *conversation, tb_log_kind_t log) {
    conversation->state = LOADING;
    conversation->busy_log = log;
    conversation->cache->logs->catch_up(conversation->logs[log]);
}

bool tb_conversation_catch_up(tb_conversation_t *conversation, uint64_t moment, bool takes) {
    tb_sharing_t *sharing = &conversation->sharing;
    /* A hold alone does not show that nothing is new, since it may have been lost unawares. */
    if (conversation->state == READY && sharing->last_read_done > moment &&
        (sharing->is_held || !takes))
        return true;
    if (is_busy(conversation) || sharing->retry_link.next)
        return false;
    if (!takes && !sharing->is_held)
        end_hold(conversation);
    else if (sharing->hold.number == 0)
        draw_hold(conversation);
    sharing->reads_begun++;
    if (conversation->state == STALE)
        tb_conversation_reload(conversation);
    else
        tb_sharing_read_on(conversation, TB_MAIN_LOG);
    return false;
}

/* ---- Trying again ---- */

static void retry_in(tb_conversation_t *conversation, tb_ms_t wait) {
    tb_sharing_t *sharing = &conversation->sharing;
    sharing->retry_at = tb_host_deadline_in(conversation->cache->host, wait);
    tb_list_remove(&sharing->retry_link);
    tb_list_append(&conversation->cache->retries, &sharing->retry_link);
}

void tb_conversation_cache_hold_is_free(tb_conversation_cache_t *cache, const char *log_name) {
    tb_conversation_t *conversation = tb_map_get(&cache->by_name, log_name);
    if (conversation && conversation->sharing.is_held_elsewhere &&
        conversation->sharing.retry_link.next)
        retry_in(conversation, 0);
}

/* A handler may release other conversations, so the search starts anew after each. */
void tb_conversation_cache_retry(tb_conversation_cache_t *cache) {
    for (tb_link_t *link = tb_list_first(&cache->retries); link;) {
        tb_conversation_t *conversation = TB_OWNER(link, tb_conversation_t, sharing.retry_link);
        if (tb_host_now(cache->host) < conversation->sharing.retry_at) {
            tb_host_wake_by(cache->host, conversation->sharing.retry_at);
            link = tb_list_next(&cache->retries, link);
            continue;
        }
        tb_list_remove(link);
        if (conversation->state == APPENDING)
            cache->logs->append_again(conversation->logs[conversation->busy_log]);
        else
            conversation->handlers->may_retry(conversation->owner);
        link = tb_list_first(&cache->retries);
    }
}

/* ---- What the store answers ---- */

static void note_success(tb_conversation_t *conversation) {
    tb_sharing_t *sharing = &conversation->sharing;
    if (conversation->busy_log == TB_MAIN_LOG)
        sharing->log_id = conversation->cache->logs->log_id(conversation->logs[TB_MAIN_LOG]);
    if (conversation->state == APPENDING) {
        if (sharing->hold.ends)
            forget_hold(sharing);
    } else if (conversation->busy_log == TB_ROUTER_LOG) {
        sharing->is_router_log_behind = false;
    } else {
        sharing->is_held = sharing->hold.number != 0;
        sharing->is_held_elsewhere = false;
        sharing->last_read_done = sharing->reads_begun;
    }
}

static void log_status(const tb_conversation_t *conversation, tb_log_status_t status) {
    const char *name = conversation->name;
    if (status == TB_LOG_HELD && !conversation->sharing.is_held_elsewhere)
        tb_log(TB_DEBUG, "conversation \"%s\": waits for another replica", name);
    else if (status == TB_LOG_BEHIND)
        tb_log(TB_DEBUG, "conversation \"%s\": another replica came first", name);
    else if (status == TB_LOG_REPLACED)
        tb_log(TB_DEBUG, "conversation \"%s\": its log was erased or repaired elsewhere", name);
    else if (status == TB_LOG_AWAY && conversation->state == APPENDING)
        tb_log(TB_DEBUG, "conversation \"%s\": an append found the database away", name);
}

bool tb_sharing_note_status(tb_conversation_t *conversation, tb_log_status_t status,
                            const char *cause) {
    tb_sharing_t *sharing = &conversation->sharing;
    tb_list_remove(&sharing->retry_link);
    log_status(conversation, status);
    if (status == TB_LOG_DONE) {
        note_success(conversation);
        return true;
    }
    if (status == TB_LOG_AWAY && conversation->state == APPENDING &&
        conversation->handlers->append_waits(conversation->owner, cause)) {
        retry_in(conversation, AWAY_RETRY);
        return false;
    }
    sharing->is_held = sharing->hold.ends = false;
    sharing->is_held_elsewhere = status == TB_LOG_HELD;
    if (conversation->state == LOADING && (status == TB_LOG_HELD || status == TB_LOG_AWAY))
        retry_in(conversation, status == TB_LOG_HELD ? HELD_RETRY : AWAY_RETRY);
    return true;
}
