/* src/query reads the history for people: lists, searches, and pages of a conversation.
 *
 * All of it is reached through one table of requests (requests.c), with JSON in and JSON out. The
 * commands, the console and the gRPC methods share that table. It normally runs in the query worker
 * (worker.c), so that reading never delays a turn. While there is no such worker, a command runs it
 * in its own process (command.c).
 *
 * A request is an object such as {"request":"search","text":"rm"}. Its handler may end it at once
 * or later, from the event loop, but ends it exactly once. */
#pragma once

#include "conf/conf.h"
#include "core/list.h"
#include "process/protocol.h"
#include "store/reader.h"
#include "json/json.h"

/* `text` is the answer's JSON after TB_QUERY_OK, and otherwise a sentence that gives the cause. */
typedef void tb_query_reply_t(void *ctx, tb_query_status_t status, tb_str_t text);

typedef struct {
    tb_pool_t *pool;         /* Lasts until the request ends. */
    const tb_json_t *params; /* The request's object. */
    tb_buf_t answer;         /* The handler writes one JSON object here. */
    void *state;             /* For the handler. */
    tb_query_reply_t *reply; /* NULL once nobody waits for the answer. */
    void *reply_ctx;
    uint64_t earlier_failures; /* Of the database's reader. */
    tb_link_t link;
} tb_query_t;

/* Who asks. Each may make the requests of those before it. */
typedef enum {
    TB_ASKER_SERVER, /* It parses what agents send, so it is trusted least. */
    TB_ASKER_CONSOLE,
    TB_ASKER_COMMAND,
} tb_asker_t;

typedef struct {
    const char *name;
    void (*run)(tb_query_t *query);
    tb_asker_t least_asker;
} tb_query_request_t;

extern const tb_query_request_t tb_query_requests[]; /* Ends with a row that has no name. */

/* ---- For the process that runs requests ---- */

/* `postgres_file` is empty for a history in files, and `conf` is NULL in a command. In the worker,
 * this is called again at each reload. */
void tb_query_configure(const char *history_dir, const char *postgres_file, const tb_conf_t *conf);
/* NULL if there is no such request, or if `asker` may not make it. */
const tb_query_request_t *tb_query_find_request(tb_str_t name, tb_asker_t asker);
/* Copies `request`. Calls `reply` once, perhaps before it returns. */
void tb_query_start(tb_asker_t asker, tb_str_t request, tb_query_reply_t *reply, void *ctx);
/* The requests that were started with `ctx` run to their end, but call no `reply`. */
void tb_query_abandon(const void *ctx);
void tb_query_end_all(void); /* Fails the requests that are still open, before the process ends. */

/* ---- For handlers ---- */

bool tb_query_has_database(void);
const char *tb_query_history_dir(void); /* Of a history in files. */
/* All requests share it, until tb_query_end_all. It is NULL only if a directory cannot be read. */
const tb_reader_t *tb_query_reader(tb_err_t *err);
const tb_conf_t *tb_query_conf(void); /* NULL in a command. Valid until the next reload. */

/* After the reader has failed: UNAVAILABLE if its database is away, and otherwise FAILED. */
tb_query_status_t tb_query_status_of_failure(void);

/* For a handler whose reads pass over what they cannot get. True if it has ended the request. */
bool tb_query_fail_if_database_failed(tb_query_t *query);

/* These two end the request, and free it. */
void tb_query_finish(tb_query_t *query);
TB_PRINTF(3)
void tb_query_fail(tb_query_t *query, tb_query_status_t status, const char *format, ...);
