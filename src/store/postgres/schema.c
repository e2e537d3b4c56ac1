#include "store/postgres/schema.h"

#define STEP_LIMIT (60 * TB_SECOND)
#define HAS_SCHEMA                                                                                 \
    "EXISTS (SELECT FROM pg_tables "                                                               \
    "WHERE schemaname = current_schema() AND tablename = 'tightbeam_schema')"

static const unsigned char version_1[] = {
#include "schema.inc"
    0};

/* Step N leads from version N to the next, and updates tightbeam_schema. */
static const unsigned char *const steps[TB_PG_SCHEMA_VERSION] = {version_1};

typedef struct {
    int64_t version, compatible_from; /* Both are 0 if there is no schema. */
} found_t;

static bool find(tb_pg_t *pg, found_t *found, tb_err_t *err) {
    static const tb_pg_statement_t look = {.sql = "SELECT " HAS_SCHEMA};
    static const tb_pg_statement_t read = {
        .sql = "SELECT version, compatible_from FROM tightbeam_schema"};
    *found = (found_t){0};
    PGresult *result = tb_pg_run(pg, &look, NULL, err);
    if (result && tb_pg_bool(result, 0, 0)) {
        PQclear(result);
        if ((result = tb_pg_run(pg, &read, NULL, err)) && PQntuples(result) > 0)
            *found = (found_t){tb_pg_int(result, 0, 0), tb_pg_int(result, 0, 1)};
    }
    const bool ok = result != NULL;
    PQclear(result);
    return ok;
}

/* It is one message, so the lock is never held while the database waits for us. */
static bool take_step(tb_pg_t *pg, int from, tb_err_t *err) {
    tb_buf_t script = {0};
    tb_buf_printf(&script,
                  "DO $guard$ DECLARE present bigint := 0; BEGIN\n"
                  "PERFORM pg_advisory_xact_lock(hashtext('tightbeam'), "
                  "hashtext(current_schema()));\n"
                  "IF " HAS_SCHEMA " THEN SELECT version INTO present FROM tightbeam_schema; "
                  "END IF;\n"
                  "IF present = %d THEN EXECUTE $step$%s$step$; END IF;\n"
                  "END $guard$%c",
                  from, (const char *)steps[from], '\0');
    const bool ok = tb_pg_run_script(pg, script.data, STEP_LIMIT, err);
    tb_buf_free(&script);
    if (!ok && tb_pg_is_connected(pg))
        tb_err_set(err,
                   "cannot make version %d of the schema: %s; give Tightbeam a database or a "
                   "schema of its own, in which its user may create tables",
                   from + 1, err->text);
    return ok;
}

bool tb_pg_schema_check_compatible(int64_t compatible_from, tb_err_t *err) {
    return compatible_from <= TB_PG_SCHEMA_VERSION ||
           tb_fail(err,
                   "a newer Tightbeam has changed the database, which now needs version %lld of "
                   "the schema, and this binary has version %d; upgrade it",
                   (long long)compatible_from, TB_PG_SCHEMA_VERSION);
}

bool tb_pg_schema_prepare(tb_pg_t *pg, bool may_change, tb_err_t *err) {
    found_t found;
    if (!find(pg, &found, err))
        return false;
    if (found.version >= TB_PG_SCHEMA_VERSION)
        return tb_pg_schema_check_compatible(found.compatible_from, err);
    if (!may_change)
        return tb_fail(err, "the database has no history of this version yet; start a controller "
                            "on it, or check history.postgres_file");
    for (int from = found.version > 0 ? (int)found.version : 0; from < TB_PG_SCHEMA_VERSION; from++)
        if (!take_step(pg, from, err))
            return false;
    /* Another version may have been quicker. */
    if (!find(pg, &found, err))
        return false;
    if (found.version < TB_PG_SCHEMA_VERSION)
        return tb_fail(err, "the database's table tightbeam_schema has lost its row; restore it "
                            "from a backup");
    return tb_pg_schema_check_compatible(found.compatible_from, err);
}
