/* The log worker's connection, and the session that it stands for.
 *
 * Each connection has a random session id, and holds an advisory lock on it. PostgreSQL ends the
 * session of a replica that is killed, stopped or cut off for history.postgres_timeout. Whatever a
 * replica holds is a row with its session id, and is free once that session is dead. In SQL,
 * this_session() and session_is_alive(id) tell, and the table `sessions` has each one's replica.
 *
 * A lost connection is made again from the event loop, and never inside tb_pg_run: statements fail
 * at once while there is no session. A new session first ends the earlier ones of its replica. So
 * by `began`, a statement whose outcome was unknown has been committed, or never will be. */
#pragma once

#include "conf/conf.h"
#include "store/postgres/connection.h"

/* Each callback may be NULL. All run from the event loop, never inside another statement's call,
 * and may run statements. */
typedef struct {
    void (*began)(void);
    void (*lost)(void);      /* Once for each `began`. */
    void (*heartbeat)(void); /* About each second, while there is a session. */
    /* `notified` gets the detail of each notify_replicas(topic, detail) that any replica commits,
     * this one too. Those sent while there was no session are missed, so look again in `began`. */
    const char *topic;
    void (*notified)(tb_str_t detail);
} tb_pg_observer_t;

/* Keeps `observer`. Call it before tb_pg_session_start. */
void tb_pg_session_observe(const tb_pg_observer_t *observer);
void tb_pg_session_init(const tb_conf_t *conf);
/* Makes the first attempt to connect. If it fails, more follow. */
void tb_pg_session_start(void);
void tb_pg_session_stop(void); /* Frees all that the session held. Calls no observer. */

TB_NOT_NULL tb_pg_t *tb_pg_session(void);
int64_t tb_pg_session_id(void);          /* 0 while there is none. */
const char *tb_pg_session_replica(void); /* history.replica of the configuration. */
const char *tb_pg_session_problem(void); /* Why there is no session, or NULL. */
/* How many replicas had a session at the last heartbeat, with this one. 0 without a session. */
unsigned tb_pg_session_replica_count(void);
