#include "store/postgres/connection.h"

#include "core/heartbeat.h"
#include "store/postgres/confinement.h"
#include "store/postgres/schema.h"

#include <poll.h>
#include <stdio.h>
#include <stdio_ext.h>
#include <stdlib.h>

#define WAIT_SLICE 50 /* In ms. The watchdog is fed after each. */
#define FIRST_BACKOFF 50
#define LONGEST_BACKOFF TB_SECOND
#define LARGE_RESULT (8 * TB_MIB)
#define OLDEST_SERVER 140000 /* The first with idle_session_timeout. */

struct tb_pg {
    char postgres_file[TB_PATH_SIZE];
    tb_pg_role_t role;
    tb_ms_t time_limit;
    PGconn *conn; /* NULL while it is not connected. */
    tb_err_t problem;
    tb_err_t farewell; /* Why the server says that it is closing the connection. */
    tb_ms_t backoff, next_attempt;
    bool outcome_is_unknown, is_connecting;
    bool is_resting; /* It was closed to free memory, and nothing has failed. */
    uint64_t statement_count;
    const tb_pg_statement_t **prepared; /* Each one's name is its position. */
    size_t prepared_count, prepared_capacity;
    void (*on_activity)(bool is_closing);
};

tb_pg_t *tb_pg_new(const char *postgres_file, tb_pg_role_t role) {
    tb_pg_t *pg = tb_alloc(sizeof *pg);
    tb_str_copy(pg->postgres_file, sizeof pg->postgres_file, tb_str(postgres_file));
    pg->role = role;
    pg->time_limit = TB_PG_DEFAULT_TIME_LIMIT;
    tb_err_set(&pg->problem, "the database is not connected yet");
    return pg;
}

void tb_pg_free(tb_pg_t *pg) {
    if (!pg)
        return;
    PQfinish(pg->conn);
    free(pg->prepared);
    free(pg);
}

void tb_pg_set_time_limit(tb_pg_t *pg, tb_ms_t limit) {
    pg->time_limit = limit;
}

bool tb_pg_outcome_is_unknown(const tb_pg_t *pg) {
    return pg->outcome_is_unknown;
}

bool tb_pg_is_connected(const tb_pg_t *pg) {
    return pg->conn != NULL || pg->is_resting;
}

uint64_t tb_pg_statement_count(const tb_pg_t *pg) {
    return pg->statement_count;
}

const char *tb_pg_problem(const tb_pg_t *pg) {
    return pg->problem.text;
}

int tb_pg_socket(const tb_pg_t *pg) {
    return PQsocket(pg->conn);
}

void tb_pg_on_activity(tb_pg_t *pg, void (*callback)(bool is_closing)) {
    pg->on_activity = callback;
}

PGnotify *tb_pg_next_notification(tb_pg_t *pg) {
    return PQnotifies(pg->conn);
}

/* ---- Losing the connection ---- */

/* For the failures whose own words do not say what to do. */
static void add_remedy(tb_err_t *err) {
    static const struct {
        const char *sign, *remedy;
    } remedies[] = {
        {"no password supplied",
         "put the password in the connection string, since PGPASSWORD and ~/.pgpass are not used"},
        {"session is read-only", "connect to the primary, and check that it accepts writes"},
        {"No space left on device", "free some space on the database's disk"},
    };
    for (size_t i = 0; i < TB_COUNT(remedies); i++)
        if (strstr(err->text, remedies[i].sign))
            tb_err_set(err, "%s; %s", err->text, remedies[i].remedy);
}

/* libpq's hints are lines that begin with a tab. Each host that was tried has a line of its own. */
static void describe(tb_err_t *err, const char *what, const char *message) {
    tb_err_set(err, "%s", what);
    const char *separator = ": ";
    tb_str_t rest = tb_str(message);
    for (tb_str_t line; tb_str_next_line(&rest, &line);)
        if (line.len > 0 && line.ptr[0] != '\t') {
            tb_err_set(err, "%s%s%.*s", err->text, separator, TB_FMT(line));
            separator = "; ";
        }
    add_remedy(err);
}

void tb_pg_disconnect(tb_pg_t *pg, const tb_err_t *cause) {
    pg->problem = *cause;
    if (pg->conn && pg->on_activity)
        pg->on_activity(true);
    PQfinish(pg->conn);
    pg->conn = NULL;
    pg->prepared_count = 0;
    pg->farewell.text[0] = '\0';
}

static bool fail_lost(tb_pg_t *pg, tb_err_t *err) {
    describe(err, "the connection to the database was lost",
             pg->farewell.text[0] ? pg->farewell.text : PQerrorMessage(pg->conn));
    tb_pg_disconnect(pg, err);
    return false;
}

static bool is_farewell(const PGresult *result) {
    return tb_str_is_one_of(tb_str(PQresultErrorField(result, PG_DIAG_SEVERITY_NONLOCALIZED)),
                            (const char *[]){"FATAL", "PANIC", NULL});
}

/* Only the primary message is used, since the details may quote what users wrote. */
static const char *message_of(const PGresult *result) {
    const char *message = PQresultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
    return message ? message : PQresultErrorMessage(result);
}

static void note_farewell(void *ctx, const PGresult *result) {
    tb_pg_t *pg = ctx;
    if (is_farewell(result))
        tb_err_set(&pg->farewell, "%s", message_of(result));
}

void tb_pg_read_input(tb_pg_t *pg) {
    /* PQisBusy parses what was read. */
    if (pg->conn && (!PQconsumeInput(pg->conn) || PQisBusy(pg->conn) || pg->farewell.text[0]))
        fail_lost(pg, &(tb_err_t){0});
}

/* ---- Exchanges ---- */

/* Slices are counted, so that a pause of this process is not held against the database. */
static bool wait_for(tb_pg_t *pg, short events, tb_ms_t limit, tb_err_t *err) {
    struct pollfd wanted = {PQsocket(pg->conn), events, 0};
    for (tb_ms_t waited = 0; waited < limit; waited += WAIT_SLICE) {
        if (poll(&wanted, 1, WAIT_SLICE) > 0)
            return PQconsumeInput(pg->conn) || fail_lost(pg, err);
        tb_heartbeat_progress();
    }
    tb_err_set(err, "the database has not answered for %g s", TB_SECONDS(limit));
    tb_pg_disconnect(pg, err);
    return false;
}

static bool flush(tb_pg_t *pg, tb_ms_t limit, tb_err_t *err) {
    int unsent;
    while ((unsent = PQflush(pg->conn)) > 0) {
        if (!wait_for(pg, POLLIN | POLLOUT, limit, err))
            return false;
        tb_heartbeat_progress();
    }
    return unsent == 0 || fail_lost(pg, err);
}

static bool wait_for_result(tb_pg_t *pg, tb_ms_t limit, tb_err_t *err) {
    for (bool is_long = false; PQisBusy(pg->conn); is_long = true) {
        if (is_long)
            tb_heartbeat_progress();
        if (!wait_for(pg, POLLIN, limit, err))
            return false;
    }
    return true;
}

static bool has_succeeded(const PGresult *result) {
    return PQresultStatus(result) == PGRES_TUPLES_OK || PQresultStatus(result) == PGRES_COMMAND_OK;
}

/* Returns the last result of what a PQsend function has begun. A commit that fails comes last. */
static PGresult *finish(tb_pg_t *pg, bool was_begun, tb_ms_t limit, tb_err_t *err) {
    PGresult *last = NULL;
    if (was_begun ? flush(pg, limit, err) : fail_lost(pg, err))
        for (PGresult *next; wait_for_result(pg, limit, err) && (next = PQgetResult(pg->conn));) {
            PQclear(last);
            last = next;
            note_farewell(pg, last);
        }
    if (pg->conn && (PQstatus(pg->conn) != CONNECTION_OK || pg->farewell.text[0]))
        fail_lost(pg, err);
    if (pg->conn && pg->on_activity)
        pg->on_activity(false);
    if (pg->conn && has_succeeded(last))
        return last;
    /* An error without a code is libpq's own, such as a lack of memory for the rows. */
    if (pg->conn && !PQresultErrorField(last, PG_DIAG_SQLSTATE))
        fail_lost(pg, err);
    if (pg->conn)
        describe(err, "the database refused a statement", message_of(last));
    PQclear(last);
    return NULL;
}

static bool discard(PGresult *result) {
    const bool ok = result != NULL;
    PQclear(result);
    return ok;
}

/* ---- Connecting ---- */

/* NOLINTBEGIN(misc-no-recursion): connecting runs statements, but those never connect. */

static void set_defaults(const tb_pg_t *pg, tb_pg_string_t *string) {
    static const char *const names[] = {[TB_PG_LOG_WORKER] = "tightbeam log worker",
                                        [TB_PG_QUERY_WORKER] = "tightbeam query worker",
                                        [TB_PG_WRITING_COMMAND] = "tightbeam command",
                                        [TB_PG_READING_COMMAND] = "tightbeam command"};
    static const char *const defaults[][2] = {
        {"connect_timeout", "4"},     {"gssencmode", "disable"}, {"keepalives_idle", "10"},
        {"keepalives_interval", "2"}, {"keepalives_count", "5"}, {"tcp_user_timeout", "20000"},
    };
    for (size_t i = 0; i < TB_COUNT(defaults); i++)
        tb_pg_string_set_default(string, defaults[i][0], defaults[i][1]);
    tb_pg_string_set_default(string, "application_name", names[pg->role]);
    if (pg->role != TB_PG_READING_COMMAND)
        tb_pg_string_set_default(string, "target_session_attrs", "read-write");
}

/* Until it has connected, libpq prints the server's warnings to stderr, and cannot be told not to.
 * They must not get into the process log in that form, so they stay in stderr's buffer, and are
 * dropped. The process log does not use that buffer. */
static PGconn *connect_quietly(const tb_pg_string_t *string) {
    static char buffer[16 * TB_KIB];
    setvbuf(stderr, buffer, _IOFBF, sizeof buffer);
    PGconn *conn = PQconnectdbParams(string->keywords, string->values, false);
    __fpurge(stderr);
    setvbuf(stderr, NULL, _IONBF, 0);
    return conn;
}

static bool dial(tb_pg_t *pg, tb_err_t *err) {
    tb_pg_string_t string;
    bool ok = tb_pg_string_read(pg->postgres_file, &string, err);
    if (tb_pg_make_way_if_outdated(pg->postgres_file, &string))
        ok = tb_fail(err, "the files for the database have changed, and are about to be read");
    if (ok) {
        set_defaults(pg, &string);
        tb_heartbeat_progress();
        pg->conn = connect_quietly(&string);
        tb_heartbeat_progress();
        ok = PQstatus(pg->conn) == CONNECTION_OK && PQsetnonblocking(pg->conn, true) == 0;
        if (!ok)
            describe(err, "cannot connect to the database", PQerrorMessage(pg->conn));
    }
    tb_pg_string_free(&string);
    return ok;
}

static bool check_server(const tb_pg_t *pg, tb_err_t *err) {
    if (PQserverVersion(pg->conn) < OLDEST_SERVER)
        return tb_fail(err, "the database is PostgreSQL %s; use version %d or later",
                       PQparameterStatus(pg->conn, "server_version"), OLDEST_SERVER / 10000);
    const tb_str_t encoding = tb_str(PQparameterStatus(pg->conn, "server_encoding"));
    return tb_str_is(encoding, "UTF8") ||
           tb_fail(err, "the database has the encoding %.*s; create it with ENCODING 'UTF8'",
                   TB_FMT(encoding));
}

/* What our statements rely on, whatever the server's defaults are. */
static bool apply_settings(tb_pg_t *pg, tb_err_t *err) {
    static const tb_pg_statement_t settings = {
        .sql = "SELECT current_schema() IS NOT NULL, "
               "set_config('search_path', quote_ident(current_schema()), false), "
               "set_config('synchronous_commit', CASE current_setting('synchronous_commit') "
               "WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, false), "
               "set_config('default_transaction_isolation', 'read committed', false), "
               "set_config('client_encoding', 'UTF8', false), "
               "set_config('standard_conforming_strings', 'on', false), "
               "set_config('client_connection_check_interval', '1s', false), "
               "set_config('jit', 'off', false)"};
    PGresult *result = tb_pg_run(pg, &settings, NULL, err);
    const bool ok = result && (tb_pg_bool(result, 0, 0) ||
                               tb_fail(err, "the database has no schema that is in the search_path "
                                            "and that this user may use; create one"));
    PQclear(result);
    return ok;
}

bool tb_pg_connect(tb_pg_t *pg, tb_err_t *err) {
    pg->is_connecting = true;
    pg->is_resting = false;
    bool ok = dial(pg, err);
    if (ok)
        PQsetNoticeReceiver(pg->conn, note_farewell, pg);
    ok = ok && check_server(pg, err) && apply_settings(pg, err) &&
         tb_pg_schema_prepare(pg, pg->role != TB_PG_READING_COMMAND, err);
    pg->is_connecting = pg->outcome_is_unknown = false;
    if (!ok)
        tb_pg_disconnect(pg, err);
    pg->backoff = ok ? 0 : tb_backoff(pg->backoff, FIRST_BACKOFF, LONGEST_BACKOFF);
    pg->next_attempt = tb_clock_now() + pg->backoff;
    return ok;
}

/* ---- Statements ---- */

static bool get_ready(tb_pg_t *pg, tb_err_t *err) {
    pg->outcome_is_unknown = false;
    if (pg->role != TB_PG_LOG_WORKER && !pg->is_connecting) {
        /* The server may have gone while nobody watched. Inside a transaction, the statement has to
         * fail then. */
        if (PQtransactionStatus(pg->conn) == PQTRANS_IDLE)
            tb_pg_read_input(pg);
        if (!pg->conn && tb_clock_now() >= pg->next_attempt)
            return tb_pg_connect(pg, err);
    }
    return pg->conn || tb_fail(err, "%s", pg->problem.text);
}

typedef struct {
    char text[24];
} name_t;

static bool prepare(tb_pg_t *pg, const tb_pg_statement_t *statement, const tb_pg_params_t *params,
                    tb_ms_t limit, name_t *name, tb_err_t *err) {
    size_t position = 0;
    while (position < pg->prepared_count && pg->prepared[position] != statement)
        position++;
    snprintf(name->text, sizeof name->text, "s%zu", position);
    if (position < pg->prepared_count)
        return true;
    const bool was_begun =
        PQsendPrepare(pg->conn, name->text, statement->sql, params->count, params->types);
    if (!discard(finish(pg, was_begun, limit, err)))
        return false;
    pg->prepared = tb_grow(pg->prepared, pg->prepared_count, &pg->prepared_capacity,
                           sizeof(const tb_pg_statement_t *));
    pg->prepared[pg->prepared_count++] = statement;
    return true;
}

static PGresult *finish_statement(tb_pg_t *pg, bool was_begun, tb_ms_t limit, tb_err_t *err) {
    pg->statement_count++;
    PGresult *result = finish(pg, was_begun, limit, err);
    pg->outcome_is_unknown = !result && !pg->conn;
    /* libpq's buffers never shrink. The next statement connects again. */
    if (result && pg->role == TB_PG_QUERY_WORKER && PQresultMemorySize(result) > LARGE_RESULT &&
        PQtransactionStatus(pg->conn) == PQTRANS_IDLE) {
        tb_pg_disconnect(pg, &pg->problem);
        pg->is_resting = true;
    }
    return result;
}

PGresult *tb_pg_run(tb_pg_t *pg, const tb_pg_statement_t *statement, const tb_pg_params_t *params,
                    tb_err_t *err) {
    static const tb_pg_params_t none;
    if (!params)
        params = &none;
    const tb_ms_t limit = statement->time_limit ? statement->time_limit : pg->time_limit;
    name_t name;
    if (!get_ready(pg, err) || !prepare(pg, statement, params, limit, &name, err))
        return NULL;
    enum { BINARY = 1 };
    int formats[TB_PG_PARAMS_MAX];
    for (int i = 0; i < params->count; i++)
        formats[i] = BINARY;
    const bool was_begun = PQsendQueryPrepared(pg->conn, name.text, params->count, params->values,
                                               params->lengths, formats, BINARY);
    return finish_statement(pg, was_begun, limit, err);
}

bool tb_pg_do(tb_pg_t *pg, const tb_pg_statement_t *statement, const tb_pg_params_t *params,
              tb_err_t *err) {
    return discard(tb_pg_run(pg, statement, params, err));
}

bool tb_pg_run_script(tb_pg_t *pg, const char *sql, tb_ms_t time_limit, tb_err_t *err) {
    return get_ready(pg, err) &&
           discard(finish_statement(pg, PQsendQuery(pg->conn, sql), time_limit, err));
}

/* NOLINTEND(misc-no-recursion) */
