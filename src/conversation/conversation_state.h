/* What the files that implement conversation.h and sharing.h share. */
#pragma once

#include "conversation/sharing.h"
#include "core/list.h"
#include "core/memory_account.h"

struct tb_conversation_cache {
    tb_host_t *host;
    const tb_log_ops_t *logs;
    tb_map_t by_name;
    tb_list_t resting; /* The idle conversations that wait for a person, the oldest first. */
    size_t resting_bytes;
    tb_list_t idle; /* Conversations with no owner, the longest idle first. */
    size_t idle_count;
    tb_list_t unowned_loads; /* Conversations that were released while they loaded. */
    size_t unowned_load_count;
    tb_list_t large_loads;               /* The oldest first. */
    const tb_conversation_t *past_limit; /* Was loaded without room, and is still in use. */
    tb_list_t retries, with_holds;       /* Of a shared store. */
    void (*unloaded)(void *ctx, const char *name);
    void *unloaded_ctx;
    tb_conversation_cache_stats_t stats;
};

typedef enum {
    LOADING,
    READY,
    APPENDING,
    STALE,  /* A load or an append has failed, so the history may differ from the log. */
    BEHIND, /* The history is right as far as it goes, but must catch up with a shared store. */
} tb_conversation_state_t;

typedef struct {
    tb_hold_t hold;
    tb_link_t hold_link;
    bool is_held;           /* The latest read has taken `hold`. */
    bool is_held_elsewhere; /* The latest read found it so, and `hold` is in line. */
    bool is_router_log_behind;
    uint64_t log_id;
    uint64_t reads_begun, last_read_done; /* The reads of the main log are numbered from 1. */
    tb_link_t retry_link;
    tb_ms_t retry_at;
} tb_sharing_t;

struct tb_conversation {
    char name[TB_CONVERSATION_SIZE];
    tb_conversation_cache_t *cache;
    tb_conversation_state_t state;
    tb_conversation_api_t api;
    tb_history_t *history;
    tb_relayed_history_t *relayed_history; /* NULL until it is needed. */
    tb_memory_share_t memory;
    void *logs[TB_ROUTER_LOG + 1];     /* The host's handles. NULL for a log that is not open. */
    tb_log_kind_t busy_log;            /* The log of the latest load or append. */
    uint64_t lines[TB_ROUTER_LOG + 1]; /* How many of each log have been applied. */
    tb_records_t appending;
    size_t relayed_appends; /* That are under way. */
    bool needs_whole_log;   /* Until a load has succeeded. */

    tb_sharing_t sharing;

    const tb_conversation_handlers_t *handlers;
    void *owner; /* NULL while the conversation is idle. */

    tb_link_t idle_link; /* In `idle`, or in `unowned_loads`. */
    tb_link_t resting_link, load_link;
    tb_ms_t idle_since;
    tb_ms_t wait_end;
};

/* Reads the lines that a log which is open has gained. */
void tb_sharing_read_on(tb_conversation_t *conversation, tb_log_kind_t log);
/* Takes the outcome of a read or an append. Returns false if the append is to be sent again, and so
 * has not ended. */
bool tb_sharing_note_status(tb_conversation_t *conversation, tb_log_status_t status,
                            const char *cause);
/* Gives the conversation back, and tries nothing again. No read or append may be under way. */
void tb_sharing_stop(tb_conversation_t *conversation);
