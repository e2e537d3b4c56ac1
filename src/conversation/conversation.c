#include "conversation/conversation.h"

#include "conversation/conversation_state.h"
#include "conversation/history_point.h"

#include <stdio.h>
#include <stdlib.h>

#define IDLE_CONVERSATIONS_MAX 1024
#define RESTING_BYTES_MAX (2 * TB_MIB)
#define UNOWNED_LOADS_MAX 16
/* In a shared store, a larger relayed record is applied and freed before it is stored, to save a
 * copy. If it then loses a race, the history is loaded again. */
#define KEPT_RECORD_MAX (4 * TB_MIB)
#define SMALL_GAIN (256 * TB_KIB)

static tb_relayed_history_t *need_relayed_history(tb_conversation_t *conversation) {
    if (!conversation->relayed_history)
        conversation->relayed_history = tb_relayed_history_new();
    return conversation->relayed_history;
}

/* What a conversation of own turns gains while it is in use is counted with their requests. */
static size_t measure(const tb_conversation_t *conversation) {
    const tb_relayed_history_t *relayed = conversation->relayed_history;
    return tb_history_bytes(conversation->history) +
           (relayed ? tb_relayed_history_bytes(relayed) : 0);
}

static void count_memory(tb_conversation_t *conversation, tb_memory_use_t use, size_t bytes) {
    tb_memory_set_use(&conversation->memory, use);
    tb_memory_set(&conversation->memory, bytes);
}

/* ---- Logs ---- */

static void load_log(tb_conversation_t *conversation, tb_log_kind_t log) {
    char name[TB_LOG_NAME_SIZE];
    snprintf(name, sizeof name, "%s%s", conversation->name,
             log == TB_ROUTER_LOG ? TB_ROUTER_SUFFIX : "");
    conversation->state = LOADING;
    conversation->busy_log = log;
    conversation->lines[log] = 0;
    const tb_log_ops_t *logs = conversation->cache->logs;
    conversation->logs[log] = logs->open_at_point && !conversation->needs_whole_log
                                  ? logs->open_at_point(name, conversation)
                                  : logs->open(name, conversation);
}

static void close_log(tb_conversation_t *conversation, tb_log_kind_t log) {
    if (conversation->logs[log])
        conversation->cache->logs->close(conversation->logs[log]);
    conversation->logs[log] = NULL;
}

static void free_histories(tb_conversation_t *conversation) {
    tb_history_free(conversation->history);
    if (conversation->relayed_history)
        tb_relayed_history_free(conversation->relayed_history);
    conversation->relayed_history = NULL;
    conversation->api = TB_API_NONE;
}

static void forget_history(tb_conversation_t *conversation) {
    close_log(conversation, TB_ROUTER_LOG);
    close_log(conversation, TB_MAIN_LOG);
    free_histories(conversation);
    tb_list_remove(&conversation->load_link);
    tb_memory_set(&conversation->memory, 0);
}

void tb_conversation_reload(tb_conversation_t *conversation) {
    forget_history(conversation);
    conversation->history = tb_history_new();
    load_log(conversation, TB_MAIN_LOG);
}

void tb_conversation_load_router_log(tb_conversation_t *conversation) {
    if (conversation->logs[TB_ROUTER_LOG])
        tb_sharing_read_on(conversation, TB_ROUTER_LOG);
    else
        load_log(conversation, TB_ROUTER_LOG);
}

void tb_conversation_need_whole_log(tb_conversation_t *conversation) {
    conversation->needs_whole_log = true;
    conversation->state = conversation->relayed_appends > 0 ? APPENDING : STALE;
}

/* ---- Saved points ---- */

/* A record is made before its place in the log is known. */
static void set_line(const tb_record_t *record, uint64_t line) {
    ((tb_record_t *)record)->origin.line = line;
}

static void code_main_point(tb_conversation_t *conversation, tb_point_codec_t *codec) {
    TB_POINT_MEMBER(codec, conversation->api);
    tb_point_require(codec, conversation->api <= TB_API_HTTP);
    tb_history_point(conversation->history, codec);
    if (tb_point_number(codec, conversation->relayed_history != NULL))
        tb_relayed_history_point(need_relayed_history(conversation), codec);
}

static void save_point_if_due(tb_conversation_t *conversation) {
    const tb_log_ops_t *logs = conversation->cache->logs;
    const tb_log_kind_t log = conversation->busy_log;
    if (!logs->wants_point || !logs->wants_point(conversation->logs[log]))
        return;
    tb_point_codec_t codec = tb_point_writer();
    if (log == TB_ROUTER_LOG)
        tb_history_name_router_lines(conversation->history, &codec);
    else
        code_main_point(conversation, &codec);
    /* A point of no lines is not saved, but counts as a try. */
    const tb_saved_point_t point =
        tb_point_writer_finish(&codec, codec.has_failed ? 0 : conversation->lines[log]);
    logs->save_point(conversation->logs[log], &point);
    tb_point_writer_free(&codec);
}

bool tb_conversation_point_loaded(tb_conversation_t *conversation, const tb_saved_point_t *point,
                                  const tb_records_t *named) {
    tb_point_codec_t codec = tb_point_reader(point, named);
    for (size_t i = 0; !codec.has_failed && i < named->count; i++)
        set_line(named->items[i], point->named.items[i]);
    const bool is_main = conversation->busy_log == TB_MAIN_LOG;
    if (is_main)
        code_main_point(conversation, &codec);
    if (!tb_point_reader_finish(&codec)) {
        if (is_main) {
            free_histories(conversation);
            conversation->history = tb_history_new();
        }
        return false;
    }
    for (size_t i = 0; !is_main && i < named->count; i++)
        tb_history_apply_router_record(conversation->history, named->items[i]);
    conversation->lines[conversation->busy_log] = point->lines;
    return true;
}

/* ---- Loading and appending ---- */

static void apply(tb_conversation_t *conversation, const tb_record_t *record) {
    set_line(record, ++conversation->lines[conversation->busy_log]);
    const bool is_of_a_turn = record->type != TB_RECORD_REPAIRED && record->type != TB_RECORD_OTHER;
    if (conversation->api == TB_API_NONE && is_of_a_turn)
        conversation->api = record->relayed ? TB_API_HTTP : TB_API_OWN;
    if (record->relayed)
        tb_relayed_history_apply(need_relayed_history(conversation), record);
    else if (conversation->busy_log == TB_ROUTER_LOG)
        tb_history_apply_router_record(conversation->history, record);
    else
        tb_history_apply(conversation->history, record);
}

void tb_conversation_append(tb_conversation_t *conversation, tb_log_kind_t log,
                            tb_records_t *records) {
    conversation->busy_log = log;
    conversation->cache->logs->append(conversation->logs[log], records);
    const bool is_shared = tb_conversation_is_shared(conversation);
    if (records->items[0]->relayed &&
        (!is_shared || tb_pool_size(records->items[0]->pool) > KEPT_RECORD_MAX)) {
        if (is_shared)
            conversation->state = APPENDING;
        apply(conversation, records->items[0]);
        tb_records_free(records);
        conversation->relayed_appends++;
        save_point_if_due(conversation);
        count_memory(conversation, TB_MEMORY_HISTORIES, measure(conversation));
    } else {
        conversation->state = APPENDING;
        conversation->appending = *records;
        *records = (tb_records_t){0};
    }
}

/* Histories may fill only half of the account, since their turns need the rest to run. Loads that
 * are not first in line may fill a quarter, so that they do not hold what the first one needs. */
static bool large_load_has_room(tb_conversation_t *conversation, size_t bytes) {
    tb_conversation_cache_t *cache = conversation->cache;
    if (!conversation->load_link.next)
        tb_list_append(&cache->large_loads, &conversation->load_link);
    const bool is_first = tb_list_first(&cache->large_loads) == &conversation->load_link;
    const size_t held = conversation->memory.bytes;
    const size_t histories = tb_memory_used_for(TB_MEMORY_HISTORIES) - held + bytes;
    if (histories <= tb_memory_limit() / (is_first ? 2 : 4) &&
        tb_memory_make_room_for(&conversation->memory, bytes))
        return true;
    if (is_first && !cache->past_limit)
        cache->past_limit = conversation;
    return cache->past_limit == conversation;
}

bool tb_conversation_may_load(tb_conversation_t *conversation, size_t bytes) {
    /* Turns that have begun may wait for the few lines that another replica has added. */
    const bool is_small_gain = conversation->sharing.last_read_done > 0 &&
                               conversation->lines[TB_MAIN_LOG] > 0 && bytes <= SMALL_GAIN;
    bytes += measure(conversation);
    if (bytes > TB_MEMORY_SMALL && !is_small_gain && !large_load_has_room(conversation, bytes))
        return false;
    count_memory(conversation, TB_MEMORY_HISTORIES, bytes);
    tb_conversation_cache_tick(conversation->cache); /* Idle ones make room. */
    return true;
}

/* Another replica has written this line of the main log, and perhaps a router's answer after it. An
 * answer that was read before its turn has had no effect, so that log must then be read anew. */
static void outdate_router_log(tb_conversation_t *conversation, const tb_record_t *record) {
    conversation->sharing.is_router_log_behind = true;
    if (record->turn <= tb_history_last_routed_turn(conversation->history))
        close_log(conversation, TB_ROUTER_LOG);
}

void tb_conversation_record_loaded(tb_conversation_t *conversation, const tb_record_t *record) {
    if (conversation->busy_log == TB_MAIN_LOG && conversation->logs[TB_ROUTER_LOG])
        outdate_router_log(conversation, record);
    apply(conversation, record);
}

static void end_unowned_load(tb_conversation_t *conversation) {
    tb_list_remove(&conversation->idle_link);
    conversation->cache->unowned_load_count--;
}

static void finish_load(tb_conversation_t *conversation, tb_log_status_t status,
                        const char *cause) {
    const bool is_put_off = status == TB_LOG_HELD || status == TB_LOG_AWAY;
    const bool is_routers = conversation->busy_log == TB_ROUTER_LOG;
    const bool is_usable = status == TB_LOG_DONE || (is_routers && status != TB_LOG_REPLACED);
    conversation->state = is_put_off ? BEHIND : is_usable ? READY : STALE;
    tb_list_remove(&conversation->load_link);
    if (status != TB_LOG_DONE && (is_routers || !is_put_off))
        close_log(conversation, TB_ROUTER_LOG);
    count_memory(conversation, TB_MEMORY_HISTORIES, measure(conversation));
    if (status == TB_LOG_DONE) {
        conversation->needs_whole_log = false;
        save_point_if_due(conversation);
    }
    if (conversation->owner) {
        conversation->handlers->loaded(conversation->owner, status, cause);
    } else {
        end_unowned_load(conversation);
        tb_conversation_release(conversation);
    }
}

static void finish_append(tb_conversation_t *conversation, tb_log_status_t status,
                          const char *cause) {
    const bool is_applied = conversation->relayed_appends > 0;
    if (is_applied)
        conversation->relayed_appends =
            status == TB_LOG_DONE ? conversation->relayed_appends - 1 : 0;
    conversation->state = status == TB_LOG_DONE ? READY : STALE;
    if ((status == TB_LOG_BEHIND || status == TB_LOG_HOLD_LOST) && !is_applied)
        conversation->state = BEHIND;
    if (status == TB_LOG_AWAY)
        close_log(conversation, conversation->busy_log); /* The host still has the append. */
    if (conversation->needs_whole_log)
        tb_conversation_need_whole_log(conversation);
    for (size_t i = 0; status == TB_LOG_DONE && i < conversation->appending.count; i++)
        apply(conversation, conversation->appending.items[i]);
    if (status == TB_LOG_DONE && conversation->appending.count > 0)
        save_point_if_due(conversation);
    if (conversation->api == TB_API_HTTP && conversation->appending.count > 0)
        count_memory(conversation, TB_MEMORY_HISTORIES, measure(conversation));
    tb_records_free(&conversation->appending);
    conversation->handlers->appended(conversation->owner, status, cause);
}

/* The store's own text has paths, which are not for clients. It is in the process log. */
static tb_err_t describe_failure(const tb_conversation_t *conversation, tb_log_status_t status) {
    tb_err_t text;
    const tb_str_t name = tb_conversation_id_name(tb_str(conversation->name));
    if (status == TB_LOG_AWAY)
        tb_err_set(&text, "the history's database cannot be reached; wait until it is back");
    else if (status == TB_LOG_HOLD_LOST)
        tb_err_set(
            &text,
            "another replica took conversation \"%.*s\" while this one was out of touch with "
            "the database; wait for its turn to end",
            TB_FMT(name));
    else if (status == TB_LOG_REPLACED || status == TB_LOG_BEHIND)
        tb_err_set(&text, TB_LOG_REPLACED_FORMAT, TB_FMT(name));
    else
        tb_err_set(
            &text,
            "the log of conversation \"%.*s\" %s; have the operator look for the cause in the "
            "process log",
            TB_FMT(name),
            status == TB_LOG_DAMAGED         ? "is damaged"
            : status == TB_LOG_LOST          ? "is missing, has shrunk or was changed"
            : conversation->state == LOADING ? "cannot be read"
                                             : "cannot be written");
    return text;
}

void tb_conversation_log_done(tb_conversation_t *conversation, tb_log_status_t status,
                              const char *cause) {
    tb_err_t for_client;
    if (tb_log_status_is_of_sharing(status) ||
        (status != TB_LOG_DONE && tb_host_conf(conversation->cache->host)->has_clients)) {
        for_client = describe_failure(conversation, status);
        cause = for_client.text;
    }
    if (tb_conversation_is_shared(conversation) &&
        !tb_sharing_note_status(conversation, status, cause))
        return;
    conversation->cache->stats.log_failures += status != TB_LOG_DONE && status != TB_LOG_BEHIND &&
                                               status != TB_LOG_HELD && status != TB_LOG_REPLACED;
    if (conversation->state == LOADING)
        finish_load(conversation, status, cause);
    else
        finish_append(conversation, status, cause);
}

bool tb_conversation_is_ready(const tb_conversation_t *conversation) {
    return conversation->state == READY;
}

bool tb_conversation_is_stale(const tb_conversation_t *conversation) {
    return conversation->state == STALE;
}

tb_conversation_api_t tb_conversation_api(const tb_conversation_t *conversation) {
    return conversation->api;
}

const tb_relayed_history_t *tb_conversation_relayed_history(tb_conversation_t *conversation) {
    return need_relayed_history(conversation);
}

const tb_history_t *tb_conversation_history(const tb_conversation_t *conversation) {
    return conversation->history;
}

bool tb_conversation_has_router_log(const tb_conversation_t *conversation) {
    return conversation->logs[TB_ROUTER_LOG] && !conversation->sharing.is_router_log_behind;
}

/* ---- Idle conversations ---- */

static void begin_idling(tb_conversation_t *conversation) {
    tb_conversation_cache_t *cache = conversation->cache;
    conversation->idle_since = tb_host_now(cache->host);
    count_memory(conversation, TB_MEMORY_IDLE_HISTORIES, measure(conversation));
    tb_list_append(&cache->idle, &conversation->idle_link);
    cache->idle_count++;
}

static void end_idling(tb_conversation_t *conversation) {
    if (conversation->state == LOADING) {
        end_unowned_load(conversation);
        return;
    }
    tb_list_remove(&conversation->idle_link);
    conversation->cache->idle_count--;
    if (conversation->resting_link.next)
        conversation->cache->resting_bytes -= conversation->memory.bytes;
    tb_list_remove(&conversation->resting_link);
    count_memory(conversation, TB_MEMORY_HISTORIES, conversation->memory.bytes);
}

static void unload(tb_conversation_t *conversation) {
    tb_conversation_cache_t *cache = conversation->cache;
    tb_log(TB_DEBUG, "conversation \"%s\": left memory", conversation->name);
    forget_history(conversation);
    tb_sharing_stop(conversation);
    if (cache->past_limit == conversation)
        cache->past_limit = NULL;
    tb_map_remove(&cache->by_name, conversation);
    cache->stats.in_memory--;
    if (cache->unloaded)
        cache->unloaded(cache->unloaded_ctx, conversation->name);
    free(conversation);
}

/* One idle conversation may always stay, or a large one would be read again for each turn. */
static bool has_too_many_idle(const tb_conversation_cache_t *cache) {
    const size_t max_bytes = tb_host_conf(cache->host)->history.max_idle_mib * TB_MIB;
    const bool take_too_much =
        !tb_memory_fits(0) ||
        (max_bytes > 0 && tb_memory_used_for(TB_MEMORY_IDLE_HISTORIES) > max_bytes);
    return cache->idle_count > IDLE_CONVERSATIONS_MAX || (cache->idle_count > 1 && take_too_much);
}

/* The account is not emptied for something that would not fit anyway. */
static void make_room(void *ctx, size_t bytes) {
    const tb_conversation_cache_t *cache = ctx;
    const size_t in_use = tb_memory_in_use();
    if (in_use > tb_memory_limit() || bytes > tb_memory_limit() - in_use)
        return;
    TB_LIST_EACH (link, &cache->idle) {
        if (tb_memory_fits(bytes))
            return;
        end_idling(TB_OWNER(link, tb_conversation_t, idle_link));
        unload(TB_OWNER(link, tb_conversation_t, idle_link));
    }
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

void tb_conversation_cache_let_rest(tb_conversation_cache_t *cache, const char *name) {
    tb_conversation_t *newest = tb_map_get(&cache->by_name, name);
    if (!newest || !newest->idle_link.next || newest->state == LOADING || newest->resting_link.next)
        return;
    tb_list_append(&cache->resting, &newest->resting_link);
    cache->resting_bytes += newest->memory.bytes;
    TB_LIST_EACH (link, &cache->resting) {
        tb_conversation_t *oldest = TB_OWNER(link, tb_conversation_t, resting_link);
        if (oldest == newest || cache->resting_bytes <= RESTING_BYTES_MAX)
            return;
        end_idling(oldest);
        unload(oldest);
    }
}

void tb_conversation_cache_forget(tb_conversation_cache_t *cache, const char *name) {
    tb_conversation_t *conversation = tb_map_get(&cache->by_name, name);
    if (!conversation)
        return;
    end_idling(conversation);
    unload(conversation);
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
        tb_memory_set_client(&conversation->memory, tb_conversation_id_client(tb_str(name)));
        tb_map_add(&cache->by_name, conversation);
        cache->stats.in_memory++;
        conversation->history = tb_history_new();
        conversation->state = STALE;
        if (!tb_conversation_is_shared(conversation))
            load_log(conversation, TB_MAIN_LOG);
    }
    conversation->handlers = handlers;
    conversation->owner = owner;
    return conversation;
}

void tb_conversation_release(tb_conversation_t *conversation) {
    conversation->owner = NULL;
    tb_conversation_cache_t *cache = conversation->cache;
    if (conversation->state == LOADING && cache->unowned_load_count < UNOWNED_LOADS_MAX) {
        tb_list_append(&cache->unowned_loads, &conversation->idle_link);
        cache->unowned_load_count++;
        tb_log(TB_DEBUG, "conversation \"%s\": its load goes on with no caller",
               conversation->name);
        return;
    }
    if (cache->past_limit == conversation)
        cache->past_limit = NULL;
    if (conversation->state != READY && conversation->state != BEHIND) {
        unload(conversation);
        return;
    }
    tb_sharing_stop(conversation);
    begin_idling(conversation);
    tb_conversation_cache_tick(cache);
}

tb_conversation_cache_t *tb_conversation_cache_new(tb_host_t *host, const tb_log_ops_t *logs) {
    tb_conversation_cache_t *cache = tb_alloc(sizeof *cache);
    cache->host = host;
    cache->logs = logs;
    tb_list_init(&cache->idle);
    tb_list_init(&cache->resting);
    tb_list_init(&cache->unowned_loads);
    tb_list_init(&cache->large_loads);
    tb_list_init(&cache->retries);
    tb_list_init(&cache->with_holds);
    tb_memory_on_shortage(make_room, cache);
    return cache;
}

void tb_conversation_cache_free(tb_conversation_cache_t *cache) {
    tb_memory_on_shortage(NULL, NULL);
    TB_LIST_EACH (link, &cache->idle)
        unload(TB_OWNER(link, tb_conversation_t, idle_link));
    TB_LIST_EACH (link, &cache->unowned_loads)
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

void tb_conversation_set_wait_end(tb_conversation_t *conversation, tb_ms_t end) {
    conversation->wait_end = end;
}

bool tb_conversation_has_waited(const tb_conversation_t *conversation, tb_ms_t now) {
    return conversation->wait_end != 0 && now >= conversation->wait_end;
}
