/* Conversations: what each one remembers, and which of them are in memory.
 *
 * A conversation is a log on disk, and a history in memory that is computed from the log. The
 * history changes only by applying a record that is on disk, whether the record has just been
 * loaded or just been synced. So memory and disk cannot disagree, and a restart changes nothing.
 * The router's answers go to a second log, which is opened only when a router's turn needs it.
 *
 * A conversation of relayed turns remembers much less, by rules of its own (relayed_history.h).
 *
 *   conversation.h  the cache: loads a conversation, appends to its logs, unloads it when idle
 *   sharing.h       catching up and holds, for a store that replicas share
 *   history.h       what the records add up to, and the rules for retries and refused messages
 *   point_codec.h   saves a history as a point in its log, from which a later load can start
 *   outcomes.h      what became of each request id
 *   window.h        how much of the history is sent to a model
 *   estimate.h      how many tokens that is, without a tokenizer
 *   render.h        makes messages that any provider accepts
 *
 * docs/conversations.md explains the rules with examples. */
#pragma once

#include "conversation/history.h"
#include "conversation/relayed_history.h"
#include "history/layout.h"
#include "host/host.h"
#include "store/logfile.h"

#define TB_LOG_REPLACED_FORMAT                                                                     \
    "the log of conversation \"%.*s\" was erased or repaired meanwhile; check that it should go "  \
    "on"

typedef struct tb_conversation_cache tb_conversation_cache_t;
typedef struct tb_conversation tb_conversation_t;

/* ---- The store, which the host provides ---- */

/* A conversation has one load under way, or one append, or any number of appends of a relayed
 * record each. Appends end in order, and a failure ends all that are under way, with one call. None
 * of these answers before it returns. */
typedef struct {
    /* Starts to load the log of that name (history/layout.h), and returns a handle for it. The host
     * then calls tb_conversation_record_loaded for each record, and tb_conversation_log_done. */
    void *(*open)(const char *name, tb_conversation_t *conversation);
    /* Borrows `records`. The host calls tb_conversation_log_done once they are synced. */
    void (*append)(void *log, const tb_records_t *records);
    void (*close)(void *log);

    /* A store that keeps no saved points leaves these three NULL. */
    /* As `open`, but the host may first call tb_conversation_point_loaded. */
    void *(*open_at_point)(const char *name, tb_conversation_t *conversation);
    bool (*wants_point)(void *log);
    /* Borrows a point of all that has been loaded and appended. */
    void (*save_point)(void *log, const tb_saved_point_t *point);

    /* These four are NULL unless replicas share the store. A conversation then has one load or
     * append under way at most, and each carries tb_conversation_hold. */
    /* Loads the lines that are new, or goes on with a load that has ended in HELD or AWAY. */
    void (*catch_up)(void *log);
    void (*append_again)(void *log); /* The append that has ended in AWAY. */
    void (*give_back)(const char *conversation_name, uint64_t hold);
    uint64_t (*log_id)(void *log);
} tb_log_ops_t;

/* `named` has a record for each of the point's named lines. Only the records after the point are
 * to follow; or, if this returns false, all of them. */
bool tb_conversation_point_loaded(tb_conversation_t *conversation, const tb_saved_point_t *point,
                                  const tb_records_t *named);
/* Whether the load may take in so many more bytes of lines now. If so, they are counted in the
 * memory account. If not, the host asks again later; large loads get their room in the order of
 * asking. */
bool tb_conversation_may_load(tb_conversation_t *conversation, size_t bytes);
void tb_conversation_record_loaded(tb_conversation_t *conversation, const tb_record_t *record);
/* There is a `cause` unless the status is TB_LOG_DONE. */
void tb_conversation_log_done(tb_conversation_t *conversation, tb_log_status_t status,
                              const char *cause);

/* ---- The cache ---- */

typedef struct {
    size_t in_memory;
    uint64_t log_failures; /* Loads and appends. */
} tb_conversation_cache_stats_t;

/* Keeps the pointer `logs`. */
tb_conversation_cache_t *tb_conversation_cache_new(tb_host_t *host, const tb_log_ops_t *logs);
/* Every conversation must have been released. */
void tb_conversation_cache_free(tb_conversation_cache_t *cache);
/* Sets the one function that is told when a conversation leaves memory. Accepts NULL. */
void tb_conversation_cache_on_unload(tb_conversation_cache_t *cache,
                                     void (*unloaded)(void *ctx, const char *name), void *ctx);
/* Unloads the conversations that have been idle for history.idle_timeout. */
void tb_conversation_cache_tick(tb_conversation_cache_t *cache);
/* Says that an idle conversation's next turn waits for a person. Beside that wait a load costs
 * little, so only a few such conversations stay in memory. */
void tb_conversation_cache_let_rest(tb_conversation_cache_t *cache, const char *name);
/* Unloads that conversation, if it is in memory. It must have no owner. */
void tb_conversation_cache_forget(tb_conversation_cache_t *cache, const char *name);
tb_conversation_cache_stats_t tb_conversation_cache_stats(const tb_conversation_cache_t *cache);

/* ---- One conversation ---- */

typedef enum { TB_MAIN_LOG, TB_ROUTER_LOG } tb_log_kind_t;
/* A conversation belongs to the API that began it. */
typedef enum { TB_API_NONE, TB_API_OWN, TB_API_HTTP } tb_conversation_api_t;

/* Either callback may release the conversation. There is a `cause` unless the status is
 * TB_LOG_DONE. */
typedef struct {
    /* If only the router's log failed to load, the conversation is ready all the same. */
    void (*loaded)(void *owner, tb_log_status_t status, const char *cause);
    /* On success the records have been applied to the history. After a failure only the disk knows
     * how many of them it took, so the owner must reload the conversation or release it. */
    void (*appended)(void *owner, tb_log_status_t status, const char *cause);

    /* Only with a shared store. A load that has ended in HELD or AWAY may be tried again. */
    void (*may_retry)(void *owner);
    /* The database is away. Returns whether the append is to be sent again. If not, it fails. This
     * callback must not release the conversation. */
    bool (*append_waits)(void *owner, const char *cause);
} tb_conversation_handlers_t;

/* Keeps the conversation in memory until it is released, and starts to load it if it was not there.
 * With a shared store, tb_conversation_catch_up starts the load. A conversation has one owner at a
 * time. */
tb_conversation_t *tb_conversation_acquire(tb_conversation_cache_t *cache, const char *name,
                                           const tb_conversation_handlers_t *handlers, void *owner);
/* No append may be under way. The conversation may be freed at once. A load goes on, so that a
 * caller who has given up finds it done on a later try. */
void tb_conversation_release(tb_conversation_t *conversation);

/* True if the history is loaded, and nothing is under way but appends of relayed records. */
bool tb_conversation_is_ready(const tb_conversation_t *conversation);
/* True after a load or an append has failed, until the conversation is reloaded. */
bool tb_conversation_is_stale(const tb_conversation_t *conversation);
tb_conversation_api_t tb_conversation_api(const tb_conversation_t *conversation);
const tb_relayed_history_t *tb_conversation_relayed_history(tb_conversation_t *conversation);
const tb_history_t *tb_conversation_history(const tb_conversation_t *conversation);
bool tb_conversation_has_router_log(const tb_conversation_t *conversation);

/* These two need a conversation that is ready. */
void tb_conversation_load_router_log(tb_conversation_t *conversation);
/* Takes over the records, and leaves `records` empty. */
void tb_conversation_append(tb_conversation_t *conversation, tb_log_kind_t log,
                            tb_records_t *records);
/* Forgets the history, and reads the main log again. */
void tb_conversation_reload(tb_conversation_t *conversation);
/* For a partial history of relayed turns. The conversation stops being ready, and becomes stale
 * once its appends have ended. The reload then reads the whole log. */
void tb_conversation_need_whole_log(tb_conversation_t *conversation);

/* When the wait ends that a provider's latest error asked for, or 0. This is not kept on disk. */
void tb_conversation_set_wait_end(tb_conversation_t *conversation, tb_ms_t end);
bool tb_conversation_has_waited(const tb_conversation_t *conversation, tb_ms_t now);
