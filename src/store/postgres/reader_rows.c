/* Shows rows of bytes as the file that they make up.
 *
 * Someone may have edited, added or deleted rows, and `verify` has to see exactly what is there. So
 * a view does not believe the offsets and sizes that are stored with them. It asks for each row's
 * length when it is opened, and notes where each block starts. A block is either a run of short
 * rows or one long row. */
#include "history/files.h"
#include "store/postgres/reader_parts.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#define BLOCK_SIZE ((off_t)(16 * TB_KIB))
#define ROWS_PER_MEASURE 10000
#define LEAST_READ_AHEAD ((off_t)(64 * TB_KIB))
#define MOST_READ_AHEAD ((off_t)(4 * TB_MIB))

typedef struct {
    /* Takes the name, a first key and a limit. Gives the part's id and time of change, with each
     * row's key and length. Gives no row if there is no such part. */
    tb_pg_statement_t measure;
    /* Takes the name, the id, the first and last key, how many bytes of the first row to skip, and
     * how many of each row to give at most. */
    tb_pg_statement_t read;
} table_t;

#define SLICE(key)                                                                                 \
    "SELECT substring(bytes FROM CASE WHEN " key " = $3 THEN $5::int + 1 ELSE 1 END FOR $6::int) "

static const table_t lines_table = {
    {.sql = "SELECT id, changed_ms, number, length FROM logs LEFT JOIN LATERAL ("
            "  SELECT number, octet_length(bytes) AS length FROM lines"
            "  WHERE log = logs.id AND number >= $2 ORDER BY number LIMIT $3) AS rows ON true "
            "WHERE name = $1 ORDER BY number"},
    {.sql =
         SLICE("number") "FROM lines WHERE log = $2 AND number BETWEEN $3 AND $4 ORDER BY number"}};

static const table_t checkpoints_table = {
    {.sql = "SELECT 0, now_ms(), number, octet_length(bytes) FROM checkpoints"
            " WHERE number >= $2 ORDER BY number LIMIT $3"},
    {.sql = SLICE("number") "FROM checkpoints WHERE number BETWEEN $3 AND $4 ORDER BY number"}};

static const table_t files_table = {
    {.sql = "SELECT 0, now_ms(), position, octet_length(bytes) FROM files"
            " WHERE name = $1 AND position >= $2 ORDER BY position LIMIT $3"},
    {.sql = SLICE("position") "FROM files WHERE name = $1 AND position BETWEEN $3 AND $4"
                              " ORDER BY position"}};

typedef struct {
    off_t start;
    int64_t first_key, last_key;
} block_t;

typedef struct {
    tb_log_view_t view;
    const tb_reader_t *reader;
    const table_t *table;
    char name[TB_FILE_PATH_SIZE]; /* As the table has it. */
    int64_t id;
    block_t *blocks;
    size_t block_count, block_capacity;
    off_t last_row_length;
    off_t read_ahead, read_end; /* Of the last read of lines. */
    char place[];
} rows_t;

/* ---- Measuring ---- */

static void add_row(rows_t *rows, int64_t key, off_t length) {
    const size_t count = rows->block_count;
    if (count == 0 || rows->view.size + length - rows->blocks[count - 1].start > BLOCK_SIZE) {
        rows->blocks = tb_grow(rows->blocks, count, &rows->block_capacity, sizeof(block_t));
        rows->blocks[rows->block_count++] = (block_t){rows->view.size, .first_key = key};
    }
    rows->blocks[rows->block_count - 1].last_key = key;
    rows->view.size += length;
    rows->last_row_length = length;
}

/* `result` starts with the last row that the view knows, if that is still there. */
static tb_view_change_t take_lengths(rows_t *rows, const PGresult *result) {
    const int count = PQntuples(result);
    const bool knows_a_row = rows->block_count > 0;
    if (count == 0)
        return rows->table == &lines_table || !knows_a_row ? TB_VIEW_GONE : TB_VIEW_REPLACED;
    if ((rows->id && rows->id != tb_pg_int(result, 0, 0)) ||
        (knows_a_row && (tb_pg_int(result, 0, 2) != rows->blocks[rows->block_count - 1].last_key ||
                         tb_pg_int(result, 0, 3) != rows->last_row_length)))
        return TB_VIEW_REPLACED;
    const off_t size = rows->view.size;
    rows->id = tb_pg_int(result, 0, 0);
    for (int row = knows_a_row; row < count && !PQgetisnull(result, row, 2); row++)
        add_row(rows, tb_pg_int(result, row, 2), tb_pg_int(result, row, 3));
    if (size == 0 || rows->view.size > size)
        rows->view.changed = tb_pg_int(result, 0, 1);
    return rows->view.size > size ? TB_VIEW_GROWN : TB_VIEW_SAME;
}

static tb_view_change_t measure(rows_t *rows, tb_err_t *err) {
    for (const off_t size = rows->view.size;;) {
        tb_pg_params_t params = {0};
        tb_pg_add_text(&params, tb_str(rows->name));
        tb_pg_add_int(&params,
                      rows->block_count ? rows->blocks[rows->block_count - 1].last_key : INT64_MIN);
        tb_pg_add_int(&params, ROWS_PER_MEASURE);
        PGresult *result = tb_pg_reader_run(rows->reader, &rows->table->measure, &params, err);
        if (!result)
            return rows->view.size > size && size > 0 ? TB_VIEW_GROWN : TB_VIEW_UNKNOWN;
        const tb_view_change_t change = take_lengths(rows, result);
        const bool has_more = PQntuples(result) == ROWS_PER_MEASURE;
        PQclear(result);
        if (change == TB_VIEW_GONE || change == TB_VIEW_REPLACED)
            return change;
        if (!has_more)
            return rows->view.size > size ? TB_VIEW_GROWN : TB_VIEW_SAME;
    }
}

static tb_view_change_t refresh(tb_log_view_t *view) {
    return measure((rows_t *)view, &(tb_err_t){0});
}

/* ---- Reading ---- */

static const block_t *block_at(const rows_t *rows, off_t offset) {
    size_t low = 0;
    for (size_t high = rows->block_count; high - low > 1;) {
        const size_t middle = low + (high - low) / 2;
        if (rows->blocks[middle].start <= offset)
            low = middle;
        else
            high = middle;
    }
    return &rows->blocks[low];
}

static bool fail_as_changed(const rows_t *rows, tb_err_t *err) {
    errno = ENODATA;
    return tb_fail(err, "%s was changed or erased while it was read; try again", rows->place);
}

static bool read_bytes(tb_log_view_t *view, off_t offset, size_t len, tb_buf_t *out,
                       tb_err_t *err) {
    const rows_t *rows = (const rows_t *)view;
    if (len == 0)
        return true;
    if (offset < 0 || offset + (off_t)len > view->size)
        return fail_as_changed(rows, err);
    const block_t *first = block_at(rows, offset), *last = block_at(rows, offset + (off_t)len - 1);
    /* The database skips within a long row, and we skip within a run of short ones. */
    size_t skip = first->first_key == first->last_key ? 0 : (size_t)(offset - first->start);
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(rows->name));
    tb_pg_add_int(&params, rows->id);
    tb_pg_add_int(&params, first->first_key);
    tb_pg_add_int(&params, last->last_key);
    tb_pg_add_int(&params, offset - first->start - (off_t)skip);
    tb_pg_add_int(&params, (int64_t)(skip + len));
    PGresult *result = tb_pg_reader_run(rows->reader, &rows->table->read, &params, err);
    if (!result)
        return false;
    const size_t end = out->len + len;
    for (int row = 0; row < PQntuples(result); row++) {
        tb_str_t bytes = tb_pg_str(result, row, 0);
        const size_t skipped = skip < bytes.len ? skip : bytes.len;
        bytes = tb_str_skip(bytes, skipped);
        skip -= skipped;
        bytes.len = bytes.len < end - out->len ? bytes.len : end - out->len;
        tb_buf_add(out, bytes);
    }
    PQclear(result);
    if (out->len == end)
        return true;
    out->len = end - len;
    return fail_as_changed(rows, err);
}

/* It reads further ahead for as long as the reads follow each other. */
static bool read_for_lines(void *ctx, off_t offset, tb_buf_t *out, tb_err_t *err) {
    rows_t *rows = ctx;
    if (offset != rows->read_end || rows->read_ahead == 0)
        rows->read_ahead = LEAST_READ_AHEAD;
    else if (rows->read_ahead < MOST_READ_AHEAD)
        rows->read_ahead *= 2;
    const off_t left = offset < rows->view.size ? rows->view.size - offset : 0;
    const off_t len = left < rows->read_ahead ? left : rows->read_ahead;
    rows->read_end = offset + len;
    return read_bytes(&rows->view, offset, (size_t)len, out, err);
}

static bool find_activity(const tb_log_view_t *view, tb_log_activity_t *activity, tb_err_t *err) {
    static const tb_pg_statement_t ask = {.sql = "SELECT * FROM log_activity($1) LIMIT $2"};
    const rows_t *rows = (const rows_t *)view;
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(rows->name));
    tb_pg_add_int(&params, TB_ACTIVE_SERVERS_MAX);
    PGresult *result = tb_pg_reader_run(rows->reader, &ask, &params, err);
    if (!result)
        return false;
    activity->is_shared = true;
    for (int row = 0; row < PQntuples(result); row++) {
        activity->may_run_own_turn =
            tb_pg_int(result, row, 0) > view->size || tb_pg_bool(result, row, 1);
        activity->servers[activity->server_count++] = (uint32_t)tb_pg_int(result, row, 2);
    }
    PQclear(result);
    return true;
}

/* ---- Life ---- */

static void close_view(tb_log_view_t *view) {
    rows_t *rows = (rows_t *)view;
    free(rows->blocks);
    free(rows);
}

tb_log_view_t *tb_pg_rows_open(const tb_reader_t *reader, const char *name, tb_err_t *err) {
    static const tb_view_kind_t kind = {read_bytes, refresh, close_view, find_activity};
    const size_t size = strlen(reader->place) + strlen(name) + sizeof "/";
    rows_t *rows = tb_alloc(sizeof *rows + size);
    snprintf(rows->place, size, "%s/%s", reader->place, name);
    rows->view = (tb_log_view_t){
        &kind, .lines = {.path = rows->place, .source = read_for_lines, .source_ctx = rows}};
    rows->reader = reader;
    char log[TB_LOG_NAME_SIZE];
    const bool is_log = tb_file_kind(tb_str(name), log) == TB_FILE_LOG;
    rows->table = is_log                                   ? &lines_table
                  : strcmp(name, TB_CHECKPOINTS_FILE) == 0 ? &checkpoints_table
                                                           : &files_table;
    const bool may_exist =
        tb_str_copy(rows->name, sizeof rows->name, tb_str(is_log ? log : name)) &&
        tb_str_is_visible(tb_str(name));
    const tb_view_change_t change = may_exist ? measure(rows, err) : TB_VIEW_GONE;
    if (change == TB_VIEW_SAME || change == TB_VIEW_GROWN)
        return &rows->view;
    if (change == TB_VIEW_REPLACED)
        fail_as_changed(rows, err);
    if (change == TB_VIEW_GONE) {
        tb_err_set(err, "there is no %s", rows->place);
        errno = ENOENT;
    }
    tb_log_view_close(&rows->view);
    return NULL;
}
