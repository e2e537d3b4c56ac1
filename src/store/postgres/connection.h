/* A connection to the history's database, for the log worker, the query worker and commands.
 *
 * Calls block, for a limited time, and feed the watchdog meanwhile. The connection is made at the
 * first statement, and made again after a loss. After a failed attempt to connect, statements fail
 * at once for up to a second. Each attempt reads history.postgres_file anew, and checks the schema
 * (schema.h). No error text has the password. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "store/postgres/params.h"
#include "store/postgres/rows.h"

typedef struct tb_pg tb_pg_t;

typedef enum {
    TB_PG_LOG_WORKER, /* Only tb_pg_connect connects it, since session.h must know of that. */
    TB_PG_QUERY_WORKER,
    TB_PG_WRITING_COMMAND,
    TB_PG_READING_COMMAND, /* The only one that does not create or migrate the schema. */
} tb_pg_role_t;

/* It must be static: its address tells whether a connection has prepared it already. */
typedef struct {
    const char *sql;
    /* How long the database may be silent. 0 means the connection's limit. */
    tb_ms_t time_limit;
} tb_pg_statement_t;

#define TB_PG_DEFAULT_TIME_LIMIT (10 * TB_SECOND)
/* For a statement whose work grows with the history, such as a search or an erasure. */
#define TB_PG_LONG_TIME_LIMIT (300 * TB_SECOND)

TB_NOT_NULL tb_pg_t *tb_pg_new(const char *postgres_file, tb_pg_role_t role);
void tb_pg_free(tb_pg_t *pg); /* Accepts NULL. */
void tb_pg_set_time_limit(tb_pg_t *pg, tb_ms_t limit);

/* Runs one statement. `params` may be NULL. The caller frees the result with PQclear. Returns NULL
 * on failure. A statement that passes its time limit costs the connection. */
PGresult *tb_pg_run(tb_pg_t *pg, const tb_pg_statement_t *statement, const tb_pg_params_t *params,
                    tb_err_t *err);
/* The same, for a statement whose result is of no interest. */
bool tb_pg_do(tb_pg_t *pg, const tb_pg_statement_t *statement, const tb_pg_params_t *params,
              tb_err_t *err);
/* Runs several statements that have no parameters. */
bool tb_pg_run_script(tb_pg_t *pg, const char *sql, tb_ms_t time_limit, tb_err_t *err);

/* After a failure: the connection was lost after the statement had been sent, so it may have been
 * committed. */
bool tb_pg_outcome_is_unknown(const tb_pg_t *pg);
/* After a failure, false means that the database is away, and true that it refused the statement.
 */
bool tb_pg_is_connected(const tb_pg_t *pg);
uint64_t tb_pg_statement_count(const tb_pg_t *pg); /* Of all that were sent. */

/* ---- For session.h ---- */

bool tb_pg_connect(tb_pg_t *pg, tb_err_t *err); /* Now, whatever the backoff. */
/* Statements then fail with `cause`, until the next attempt to connect. */
void tb_pg_disconnect(tb_pg_t *pg, const tb_err_t *cause);
const char *tb_pg_problem(const tb_pg_t *pg); /* Why it is not connected. */
int tb_pg_socket(const tb_pg_t *pg);
/* `callback` runs after each statement, and before the socket is closed. It must run none. */
void tb_pg_on_activity(tb_pg_t *pg, void (*callback)(bool is_closing));
/* Reads what the server has sent unasked, which may show that the connection is lost. */
void tb_pg_read_input(tb_pg_t *pg);
/* The next notification that has been read, or NULL. The caller frees it with PQfreemem. */
PGnotify *tb_pg_next_notification(tb_pg_t *pg);
