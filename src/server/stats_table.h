/* Each stat's names and source. The names are a public contract; see tightbeam-status(7). */
#pragma once

#include "server/stats.h"
#include "trace/protocol.h"

/* What a stat is about. */
typedef enum {
    TB_OF_SERVER,
    TB_OF_BUILD,
    TB_OF_WORKER,
    TB_OF_MODEL,
    TB_OF_CHANNEL,
    TB_OF_CLIENT
} tb_scope_t;
typedef enum { TB_COUNTER, TB_GAUGE, TB_HISTOGRAM } tb_metric_type_t;

/* One subject's stats at one moment. Only the members of its scope are filled. */
typedef struct {
    tb_scope_t scope;
    const char *name; /* Safe as a label's value: a word. */
    /* The server. */
    tb_engine_stats_t engine;
    uint64_t start_time, draining, http_connections, bad_tokens;
    uint64_t dropped_log_lines, job_hangs;
    tb_span_counts_t spans;
    struct {
        tb_limit_t up, replicas, statements, losses; /* Unset with a history in files. */
    } database;
    /* The build, or a worker. */
    uint64_t up, restarts, hangs;
    /* A model. */
    tb_model_stats_t model;
    uint64_t daily_tokens;
    /* A channel. */
    tb_channel_stats_t channel;
    /* A client. */
    tb_client_turns_t client;
    uint64_t paused;
    tb_account_stats_t spending;
    tb_limit_t daily_usd, monthly_usd, client_daily_tokens;
} tb_sample_t;

typedef struct {
    const char *label_value; /* NULL if its metric has no label. */
    /* Its place in the status, as "group.member" or "member"; NULL if the master reports it. */
    const char *member;
    size_t offset, size; /* In a sample: an unsigned number, a tb_limit_t or a tb_histogram_t. */
} tb_series_t;

typedef struct {
    const char *name; /* Without the prefix that all have. NULL ends the table. */
    tb_metric_type_t type;
    tb_scope_t scope;
    const char *help;
    const char *label;
    bool zero_is_unset;
    bool is_money;             /* Its numbers are tb_money_t, and are shown as dollars. */
    const tb_series_t *series; /* A size of 0 ends them. */
} tb_metric_t;

extern const tb_metric_t tb_metric_table[];
