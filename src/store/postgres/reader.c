#include "store/postgres/reader.h"

#include "history/checkpoint.h"
#include "store/postgres/limit_files.h"
#include "store/postgres/reader_parts.h"

#include <errno.h>
#include <stdlib.h>

#define NAMES_PER_STATEMENT 1000

typedef struct {
    bool has_snapshot, has_lost_snapshot;
    uint64_t failures;
    tb_err_t cause; /* Of the latest. */
} status_t;

typedef struct {
    tb_reader_t reader;
    tb_pg_t *pg;
    status_t *status;
    char pid_file[TB_PATH_SIZE];
} database_t;

/* ---- Statements ---- */

tb_pg_t *tb_pg_reader_begin(const tb_reader_t *reader, tb_err_t *err) {
    const database_t *database = (const database_t *)reader;
    if (!database->status->has_lost_snapshot)
        return database->pg;
    *err = database->status->cause;
    return NULL;
}

/* After a failure the connection may be a new one, which must not be taken for the snapshot. */
bool tb_pg_reader_end(const tb_reader_t *reader, bool ok, const tb_err_t *err) {
    status_t *status = ((const database_t *)reader)->status;
    if (!ok) {
        status->has_lost_snapshot = status->has_snapshot;
        status->failures++;
        status->cause = *err;
        errno = EIO;
    }
    return ok;
}

PGresult *tb_pg_reader_run(const tb_reader_t *reader, const tb_pg_statement_t *statement,
                           const tb_pg_params_t *params, tb_err_t *err) {
    tb_pg_t *pg = tb_pg_reader_begin(reader, err);
    PGresult *result = pg ? tb_pg_run(pg, statement, params, err) : NULL;
    tb_pg_reader_end(reader, result != NULL, err);
    return result;
}

/* An export may wait long for whoever reads it. The SELECT is what takes the snapshot. */
static bool take_snapshot(const tb_reader_t *reader, tb_err_t *err) {
    const database_t *database = (const database_t *)reader;
    status_t *status = database->status;
    status->has_lost_snapshot =
        status->has_lost_snapshot ||
        (status->has_snapshot &&
         !tb_pg_run_script(database->pg, "ROLLBACK", TB_PG_DEFAULT_TIME_LIMIT, &status->cause)) ||
        !tb_pg_run_script(database->pg,
                          "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;"
                          "SET LOCAL idle_in_transaction_session_timeout = '1h'; SELECT",
                          TB_PG_DEFAULT_TIME_LIMIT, &status->cause);
    status->has_snapshot = true;
    if (status->has_lost_snapshot)
        *err = status->cause;
    return !status->has_lost_snapshot;
}

/* ---- Listing ---- */

typedef enum { LOGS, FILES, CHECKPOINTS, STAGE_COUNT } stage_t;

typedef struct {
    tb_log_listing_t base;
    stage_t stage;
    PGresult *names; /* The latest of this stage. */
    int next;
    size_t text_parts; /* These follow all stages. One that is empty cannot be opened. */
    bool has_failed;
} listing_t;

static tb_log_listing_t *list(const tb_reader_t *reader) {
    listing_t *listing = tb_alloc(sizeof *listing);
    listing->base.reader = reader;
    return &listing->base;
}

/* Moves to the next row of `names`, in no stage after `last_stage`. A failure ends the listing. */
static tb_listed_t advance(listing_t *listing, stage_t last_stage, tb_err_t *err) {
    static const tb_pg_statement_t statements[STAGE_COUNT] = {
        [LOGS] =
            {.sql =
                 "SELECT name, bytes, changed_ms FROM logs WHERE name > $1 ORDER BY name LIMIT $2"},
        [FILES] = {.sql = "SELECT DISTINCT name FROM files WHERE name > $1 ORDER BY name LIMIT $2"},
        [CHECKPOINTS] = {.sql = "SELECT '" TB_CHECKPOINTS_FILE "' FROM checkpoints LIMIT 1"},
    };
    while (listing->next == PQntuples(listing->names)) {
        const bool goes_on = listing->next == NAMES_PER_STATEMENT;
        listing->stage += listing->names && !goes_on;
        PGresult *names = NULL;
        tb_pg_params_t params = {0};
        tb_pg_add_text(&params,
                       goes_on ? tb_pg_str(listing->names, listing->next - 1, 0) : TB_STR(""));
        tb_pg_add_int(&params, NAMES_PER_STATEMENT);
        if (listing->stage <= last_stage)
            names =
                tb_pg_reader_run(listing->base.reader, &statements[listing->stage], &params, err);
        PQclear(listing->names);
        listing->names = names;
        listing->next = 0;
        if (listing->stage > last_stage)
            return TB_LISTED_END;
        if (!names) {
            listing->stage = STAGE_COUNT;
            listing->has_failed = true;
            return TB_LISTED_FAILURE;
        }
    }
    listing->next++;
    return TB_LISTED_LOG;
}

static bool describe_log(const PGresult *result, int row, tb_log_info_t *info, tb_err_t *err) {
    const tb_str_t name = tb_pg_str(result, row, 0);
    *info =
        (tb_log_info_t){.size = tb_pg_int(result, row, 1), .changed = tb_pg_int(result, row, 2)};
    tb_str_copy(info->name, sizeof info->name, name);
    return tb_log_name_valid(name) ||
           tb_fail(err,
                   "the database has a log \"%s\", but no conversation can have that name; "
                   "rename or delete its row of the table \"logs\"",
                   info->name);
}

static tb_listed_t next_log(tb_log_listing_t *base, tb_log_info_t *info, tb_err_t *err) {
    listing_t *listing = (listing_t *)base;
    const tb_listed_t listed = advance(listing, LOGS, err);
    return listed != TB_LISTED_LOG || describe_log(listing->names, listing->next - 1, info, err)
               ? listed
               : TB_LISTED_FAILURE;
}

static tb_listed_t next_file(tb_log_listing_t *base, char name[PATH_MAX], tb_err_t *err) {
    listing_t *listing = (listing_t *)base;
    const tb_listed_t listed = advance(listing, STAGE_COUNT - 1, err);
    if (listed == TB_LISTED_END && !listing->has_failed &&
        tb_pg_text_parts[listing->text_parts].name) {
        tb_str_copy(name, PATH_MAX, tb_str(tb_pg_text_parts[listing->text_parts++].name));
        return TB_LISTED_LOG;
    }
    if (listed != TB_LISTED_LOG)
        return listed;
    tb_log_info_t log;
    if (listing->stage != LOGS)
        tb_str_copy(name, PATH_MAX, tb_pg_str(listing->names, listing->next - 1, 0));
    else if (describe_log(listing->names, listing->next - 1, &log, err))
        tb_file_of_log(name, log.name);
    else
        return TB_LISTED_FAILURE;
    return TB_LISTED_LOG;
}

static void close_listing(tb_log_listing_t *listing) {
    PQclear(((listing_t *)listing)->names);
    free(listing);
}

static bool find_log(const tb_reader_t *reader, const char *name, tb_log_info_t *info,
                     tb_err_t *err) {
    static const tb_pg_statement_t find = {
        .sql = "SELECT name, bytes, changed_ms FROM logs WHERE name = $1"};
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(name));
    PGresult *result = tb_pg_reader_run(reader, &find, &params, err);
    if (!result)
        return false;
    const bool is_found = PQntuples(result) > 0 ? describe_log(result, 0, info, err)
                                                : tb_fail(err, "there is no log \"%s\"", name);
    PQclear(result);
    errno = ENOENT;
    return is_found;
}

static tb_log_view_t *open_file(const tb_reader_t *reader, const char *name, tb_err_t *err) {
    for (const tb_pg_text_part_t *part = tb_pg_text_parts; part->name; part++)
        if (strcmp(name, part->name) == 0)
            return tb_pg_text_open(reader, part, err);
    return tb_pg_rows_open(reader, name, err);
}

/* ---- The history as a whole ---- */

static bool last_checkpoint(const tb_reader_t *reader, tb_buf_t *line, tb_err_t *err) {
    static const tb_pg_statement_t newest = {
        .sql = "SELECT bytes FROM checkpoints ORDER BY number DESC LIMIT 3"};
    PGresult *result = tb_pg_reader_run(reader, &newest, NULL, err);
    if (!result)
        return false;
    tb_pool_t *pool = tb_pool_new();
    for (int row = 0; row < PQntuples(result); row++) {
        const tb_str_t text = tb_str_trim(tb_str_skip_bom(tb_pg_str(result, row, 0)));
        if (tb_checkpoint_decode(pool, text, &(tb_checkpoint_t){0}, &(tb_err_t){0})) {
            tb_buf_add(line, text);
            break;
        }
    }
    tb_pool_free(pool);
    PQclear(result);
    return true;
}

static tb_chain_t newest_checkpoint(const tb_reader_t *reader) {
    static const tb_pg_statement_t head = {.sql = "SELECT seq, hash FROM checkpoint_head"};
    PGresult *result = tb_pg_reader_run(reader, &head, NULL, &(tb_err_t){0});
    tb_chain_t newest = {0};
    if (PQntuples(result) > 0) {
        newest.seq = (uint64_t)tb_pg_int(result, 0, 0);
        tb_str_copy(newest.hash.hex, sizeof newest.hash.hex, tb_pg_str(result, 0, 1));
    }
    PQclear(result);
    return newest;
}

static tb_newer_lines_t newer_lines(const tb_reader_t *reader, const char *name) {
    static const tb_pg_statement_t pending = {.sql = "SELECT FROM pending_logs WHERE name = $1"};
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(name));
    PGresult *result = tb_pg_reader_run(reader, &pending, &params, &(tb_err_t){0});
    const bool is_foreign = result && PQntuples(result) == 0;
    PQclear(result);
    return is_foreign ? TB_NEWER_LINES_FOREIGN : TB_NEWER_LINES_PENDING;
}

static tb_spending_table_t *spending(const tb_reader_t *reader, tb_err_t *err) {
    tb_pg_t *pg = tb_pg_reader_begin(reader, err);
    tb_spending_table_t *table = pg ? tb_pg_read_spending(pg, err) : NULL;
    tb_pg_reader_end(reader, table != NULL, err);
    return table;
}

static bool find_instance(const tb_reader_t *reader, char pid_file[TB_PATH_SIZE]) {
    memcpy(pid_file, ((const database_t *)reader)->pid_file, TB_PATH_SIZE);
    return pid_file[0] != '\0';
}

/* ---- Life ---- */

static void close_reader(tb_reader_t *reader) {
    database_t *database = (database_t *)reader;
    tb_pg_free(database->pg);
    free(database->status);
    free(database);
}

static const tb_reader_source_t source = {
    .close = close_reader,
    .list = list,
    .next_file = next_file,
    .next_log = next_log,
    .close_listing = close_listing,
    .find_log = find_log,
    .open_file = open_file,
    .last_checkpoint = last_checkpoint,
    .newest_checkpoint = newest_checkpoint,
    .spending = spending,
    .find_instance = find_instance,
    .take_snapshot = take_snapshot,
    .newer_lines = newer_lines,
};

tb_reader_t *tb_pg_reader_open(const char *postgres_file, tb_pg_role_t role, const char *pid_file) {
    database_t *database = tb_alloc(sizeof *database);
    *database = (database_t){{&source, TB_DATABASE_PLACE},
                             tb_pg_new(postgres_file, role),
                             .status = tb_alloc(sizeof(status_t))};
    tb_str_copy(database->pid_file, sizeof database->pid_file, tb_str(pid_file));
    return &database->reader;
}

tb_pg_t *tb_pg_reader_connection(const tb_reader_t *reader) {
    return reader->source == &source ? ((const database_t *)reader)->pg : NULL;
}

uint64_t tb_pg_reader_failures(const tb_reader_t *reader, tb_err_t *latest) {
    if (!reader || reader->source != &source)
        return 0;
    const status_t *status = ((const database_t *)reader)->status;
    if (latest)
        *latest = status->cause;
    return status->failures;
}
