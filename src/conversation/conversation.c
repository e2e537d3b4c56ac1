#include "conversation/conversation.h"

#include "core/list.h"

#include <stdio.h>
#include <stdlib.h>

#define IDLE_CONVERSATIONS_MAX 1024

struct tb_conversation_cache {
    tb_host_t *host;
    const tb_log_ops_t *logs;
    tb_map_t by_name;
    tb_list_t idle; /* Conversations with no owner, the longest idle first. */
    size_t idle_count, idle_bytes;
    void (*unloaded)(void *ctx, const char *name);
    void *unloaded_ctx;
    tb_conversation_cache_stats_t stats;
};

typedef enum {
    LOADING,
    READY,
    APPENDING,
    STALE, /* A load or an append has failed, so the history may differ from the log. */
} state_t;

struct tb_conversation {
    char name[TB_CONVERSATION_SIZE];
    tb_conversation_cache_t *cache;
    state_t state;
    tb_history_t *history;
    void *logs[TB_ROUTER_LOG + 1]; /* The host's handles. NULL for a log that is not open. */
    tb_log_kind_t busy_log;        /* The log of the latest load or append. */
    tb_records_t appending;

    const tb_conversation_handlers_t *handlers;
    void *owner; /* NULL while the conversation is idle. */

    tb_link_t idle_link;
    tb_ms_t idle_since;
    size_t idle_bytes;
};

/* ---- Logs ---- */

static void load_log(tb_conversation_t *conversation, tb_log_kind_t log) {
    char name[TB_LOG_NAME_SIZE];
    snprintf(name, sizeof name, "%s%s", conversation->name,
             log == TB_ROUTER_LOG ? TB_ROUTER_SUFFIX : "");
    conversation->state = LOADING;
    conversation->busy_log = log;
    conversation->logs[log] = conversation->cache->logs->open(name, conversation);
}

static void close_log(tb_conversation_t *conversation, tb_log_kind_t log) {
    if (conversation->logs[log])
        conversation->cache->logs->close(conversation->logs[log]);
    conversation->logs[log] = NULL;
}

static void load_history(tb_conversation_t *conversation) {
    conversation->history = tb_history_new();
    load_log(conversation, TB_MAIN_LOG);
}

static void forget_history(tb_conversation_t *conversation) {
    close_log(conversation, TB_ROUTER_LOG);
    close_log(conversation, TB_MAIN_LOG);
    tb_history_free(conversation->history);
}

void tb_conversation_reload(tb_conversation_t *conversation) {
    forget_history(conversation);
    load_history(conversation);
}

void tb_conversation_load_router_log(tb_conversation_t *conversation) {
    load_log(conversation, TB_ROUTER_LOG);
}

void tb_conversation_append(tb_conversation_t *conversation, tb_log_kind_t log,
                            tb_records_t *records) {
    conversation->state = APPENDING;
    conversation->busy_log = log;
    conversation->appending = *records;
    *records = (tb_records_t){0};
    conversation->cache->logs->append(conversation->logs[log], &conversation->appending);
}

static void apply(tb_conversation_t *conversation, const tb_record_t *record) {
    if (conversation->busy_log == TB_ROUTER_LOG)
        tb_history_apply_router_record(conversation->history, record);
    else
        tb_history_apply(conversation->history, record);
}

void tb_conversation_record_loaded(tb_conversation_t *conversation, const tb_record_t *record) {
    apply(conversation, record);
}

static void finish_load(tb_conversation_t *conversation, tb_log_status_t status,
                        const char *cause) {
    const bool is_usable = status == TB_LOG_DONE || conversation->busy_log == TB_ROUTER_LOG;
    conversation->state = is_usable ? READY : STALE;
    if (status != TB_LOG_DONE)
        close_log(conversation, TB_ROUTER_LOG);
    conversation->handlers->loaded(conversation->owner, status, cause);
}

static void finish_append(tb_conversation_t *conversation, tb_log_status_t status,
                          const char *cause) {
    conversation->state = status == TB_LOG_DONE ? READY : STALE;
    for (size_t i = 0; status == TB_LOG_DONE && i < conversation->appending.count; i++)
        apply(conversation, conversation->appending.items[i]);
    tb_records_free(&conversation->appending);
    conversation->handlers->appended(conversation->owner, status, cause);
}

void tb_conversation_log_done(tb_conversation_t *conversation, tb_log_status_t status,
                              const char *cause) {
    conversation->cache->stats.log_failures += status != TB_LOG_DONE;
    if (conversation->state == APPENDING)
        finish_append(conversation, status, cause);
    else
        finish_load(conversation, status, cause);
}

bool tb_conversation_is_ready(const tb_conversation_t *conversation) {
    return conversation->state == READY;
}

const tb_history_t *tb_conversation_history(const tb_conversation_t *conversation) {
    return conversation->history;
}

bool tb_conversation_has_router_log(const tb_conversation_t *conversation) {
    return conversation->logs[TB_ROUTER_LOG] != NULL;
}

/* ---- Idle conversations ---- */

static void begin_idling(tb_conversation_t *conversation) {
    tb_conversation_cache_t *cache = conversation->cache;
    conversation->idle_since = tb_host_now(cache->host);
    conversation->idle_bytes = tb_history_bytes(conversation->history);
    tb_list_append(&cache->idle, &conversation->idle_link);
    cache->idle_count++;
    cache->idle_bytes += conversation->idle_bytes;
}

static void end_idling(tb_conversation_t *conversation) {
    tb_list_remove(&conversation->idle_link);
    conversation->cache->idle_count--;
    conversation->cache->idle_bytes -= conversation->idle_bytes;
}

static void unload(tb_conversation_t *conversation) {
    tb_conversation_cache_t *cache = conversation->cache;
    tb_log(TB_DEBUG, "conversation \"%s\": left memory", conversation->name);
    forget_history(conversation);
    tb_map_remove(&cache->by_name, conversation);
    cache->stats.in_memory--;
    if (cache->unloaded)
        cache->unloaded(cache->unloaded_ctx, conversation->name);
    free(conversation);
}

/* One idle conversation may always stay, or a large one would be read again for each turn. */
static bool has_too_many_idle(const tb_conversation_cache_t *cache) {
    const size_t max_bytes = tb_host_conf(cache->host)->history.max_idle_mib * TB_MIB;
    return cache->idle_count > IDLE_CONVERSATIONS_MAX ||
           (cache->idle_count > 1 && max_bytes > 0 && cache->idle_bytes > max_bytes);
}

void tb_conversation_cache_tick(tb_conversation_cache_t *cache) {
    const tb_ms_t idle_timeout = tb_host_conf(cache->host)->history.idle_timeout;
    TB_LIST_EACH (link, &cache->idle) {
        tb_conversation_t *conversation = TB_OWNER(link, tb_conversation_t, idle_link);
        const tb_ms_t deadline = conversation->idle_since + idle_timeout;
        if (tb_host_now(cache->host) < deadline && !has_too_many_idle(cache)) {
            tb_host_wake_by(cache->host, deadline);
            return;
        }
        end_idling(conversation);
        unload(conversation);
    }
}

/* ---- The cache ---- */

tb_conversation_t *tb_conversation_acquire(tb_conversation_cache_t *cache, const char *name,
                                           const tb_conversation_handlers_t *handlers,
                                           void *owner) {
    tb_conversation_t *conversation = tb_map_get(&cache->by_name, name);
    if (conversation) {
        end_idling(conversation);
    } else {
        conversation = tb_alloc(sizeof *conversation);
        tb_str_copy(conversation->name, sizeof conversation->name, tb_str(name));
        conversation->cache = cache;
        tb_map_add(&cache->by_name, conversation);
        cache->stats.in_memory++;
        load_history(conversation);
    }
    conversation->handlers = handlers;
    conversation->owner = owner;
    return conversation;
}

void tb_conversation_release(tb_conversation_t *conversation) {
    conversation->owner = NULL;
    if (conversation->state != READY) {
        unload(conversation);
        return;
    }
    begin_idling(conversation);
    tb_conversation_cache_tick(conversation->cache);
}

tb_conversation_cache_t *tb_conversation_cache_new(tb_host_t *host, const tb_log_ops_t *logs) {
    tb_conversation_cache_t *cache = tb_alloc(sizeof *cache);
    cache->host = host;
    cache->logs = logs;
    tb_list_init(&cache->idle);
    return cache;
}

void tb_conversation_cache_free(tb_conversation_cache_t *cache) {
    TB_LIST_EACH (link, &cache->idle)
        unload(TB_OWNER(link, tb_conversation_t, idle_link));
    free(cache);
}

void tb_conversation_cache_on_unload(tb_conversation_cache_t *cache,
                                     void (*unloaded)(void *ctx, const char *name), void *ctx) {
    cache->unloaded = unloaded;
    cache->unloaded_ctx = ctx;
}

tb_conversation_cache_stats_t tb_conversation_cache_stats(const tb_conversation_cache_t *cache) {
    return cache->stats;
}
