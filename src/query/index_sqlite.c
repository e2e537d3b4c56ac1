/* The index's files, its statements and its transaction. */
#include "core/file.h"
#include "core/heartbeat.h"
#include "query/index_sql.h"
#include "query/words.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#define STEPS_PER_HEARTBEAT 100000 /* Of SQLite's virtual machine. */
#define VERSION "4"                /* An index of any other version is built afresh. */
#define DATABASE "index.sqlite"
#define JOURNAL DATABASE "-journal"
/* Exists while the index is closed, and describes the database's file as we left it. SQLite does
 * not notice all damage, and some would look like a search that finds nothing. */
#define STAMP "stamp"
#define STATEMENTS_KEPT 48
#define DISK_RESERVE (256 * TB_MIB) /* For the logs; at most a twentieth of the disk. */

/* A write-ahead log would keep erased text, so the journal is one that each commit empties. */
static const char settings[] = "PRAGMA journal_mode = TRUNCATE; PRAGMA secure_delete = ON;"
                               "PRAGMA temp_store = MEMORY; PRAGMA cache_size = -8192;"
                               "PRAGMA trusted_schema = OFF;";

/* `conversation` is NULL for a router's log, and `due` is 1 while a log has lines to read.
 * `given_way` has a row only in an index without words: the room that it had then, in bytes. */
static const char schema[] =
    "CREATE TABLE logs (id INTEGER PRIMARY KEY, name TEXT UNIQUE, client TEXT, conversation TEXT,"
    "  due INT DEFAULT 1, shard INT DEFAULT 0, size INT DEFAULT 0, changed INT DEFAULT 0,"
    "  offset INT DEFAULT 0, tail_hash INT, turns INT, failed_turns INT, cost INT,"
    "  first_used INT, last_used INT, bad_lines INT, has_first_words INT, model TEXT);"
    "CREATE INDEX logs_due ON logs (shard DESC, changed DESC) WHERE due;"
    "CREATE INDEX logs_by_shard ON logs (shard);"
    "CREATE INDEX logs_by_use ON logs (last_used);"
    "CREATE INDEX logs_bad ON logs (id) WHERE bad_lines > 0;"
    "CREATE TABLE shards (id INTEGER PRIMARY KEY AUTOINCREMENT, logs INT, bytes INT);"
    "CREATE TABLE models (log INT, model TEXT, PRIMARY KEY (log, model)) WITHOUT ROWID;"
    "CREATE TABLE carried (log INT, key INT, PRIMARY KEY (log, key)) WITHOUT ROWID;"
    "CREATE INDEX carried_by_key ON carried (key);"
    "CREATE TABLE failures (log INT, offset INT, time INT, turn INT, code INT, kind TEXT,"
    "  model TEXT);"
    "CREATE INDEX failures_by_log ON failures (log);"
    "CREATE INDEX failures_by_time ON failures (time);"
    "CREATE TABLE given_way (room INT);"
    "PRAGMA user_version = " VERSION;

typedef struct {
    char text[96];
} stamp_t;

static struct {
    sqlite3 *db;
    int dir_fd; /* Holds the lock. -1 for an index in memory. */
    char dir[PATH_MAX / 2], path[PATH_MAX];
    stamp_t stamp; /* After our last change. */
    struct {
        const char *sql;
        int64_t shard;
        sqlite3_stmt *statement;
    } kept[STATEMENTS_KEPT];
    size_t next_kept;
    int64_t room_when_given_way; /* 0 if it has words. */
    int failure;
    tb_err_t cause;
} state = {.dir_fd = -1};

/* ---- Statements ---- */

static bool check(int result) {
    if (result != SQLITE_OK && result != SQLITE_ROW && result != SQLITE_DONE && !state.failure) {
        state.failure = result;
        tb_err_set(&state.cause, "%s: %s", state.path, sqlite3_errstr(result));
    }
    return !state.failure;
}

static tb_buf_t with_shard(const char *sql, int64_t shard) {
    tb_buf_t text = {0};
    tb_str_t rest = tb_str(sql);
    for (tb_str_t part; tb_str_take_until(&rest, '#', &part);)
        tb_buf_printf(&text, "%.*s%" PRId64, TB_FMT(part), shard);
    tb_buf_add(&text, (tb_str_t){rest.ptr, rest.len + 1});
    return text;
}

static sqlite3_stmt *prepare(int64_t shard, const char *sql) {
    for (size_t i = 0; i < STATEMENTS_KEPT; i++)
        if (state.kept[i].sql == sql && state.kept[i].shard == shard)
            return state.kept[i].statement;
    do
        state.next_kept = (state.next_kept + 1) % STATEMENTS_KEPT;
    while (sqlite3_stmt_busy(state.kept[state.next_kept].statement));
    sqlite3_stmt **statement = &state.kept[state.next_kept].statement;
    sqlite3_finalize(*statement);
    tb_buf_t text = with_shard(sql, shard);
    const bool ok = check(sqlite3_prepare_v2(state.db, text.data, -1, statement, NULL));
    tb_buf_free(&text);
    state.kept[state.next_kept].sql = ok ? sql : NULL;
    state.kept[state.next_kept].shard = shard;
    return *statement;
}

static sqlite3_stmt *bind(int64_t shard, const char *sql, const char *types, va_list arguments) {
    sqlite3_stmt *statement = state.failure ? NULL : prepare(shard, sql);
    for (int i = 0; statement && types[i]; i++) {
        if (types[i] == 'i') {
            check(sqlite3_bind_int64(statement, i + 1, va_arg(arguments, int64_t)));
        } else {
            const tb_str_t text = va_arg(arguments, tb_str_t);
            check(sqlite3_bind_text(statement, i + 1, text.len ? text.ptr : "", (int)text.len,
                                    SQLITE_STATIC));
        }
    }
    return statement;
}

sqlite3_stmt *tb_sql_query(int64_t shard, const char *sql, const char *types, ...) {
    va_list arguments;
    va_start(arguments, types);
    sqlite3_stmt *statement = bind(shard, sql, types, arguments);
    va_end(arguments);
    return statement;
}

void tb_sql_stop(sqlite3_stmt *statement) {
    sqlite3_reset(statement);
}

bool tb_sql_next(sqlite3_stmt *statement) {
    const int result = state.failure ? SQLITE_DONE : sqlite3_step(statement);
    if (result == SQLITE_ROW)
        return true;
    check(result);
    tb_sql_stop(statement);
    return false;
}

int64_t tb_sql_number(sqlite3_stmt *statement) {
    const int64_t number = tb_sql_next(statement) ? sqlite3_column_int64(statement, 0) : 0;
    tb_sql_stop(statement);
    return number;
}

tb_str_t tb_sql_text(sqlite3_stmt *statement, int column) {
    const char *text = (const char *)sqlite3_column_text(statement, column);
    return (tb_str_t){text, (size_t)sqlite3_column_bytes(statement, column)};
}

static bool execute(const char *sql) {
    return !state.failure && check(sqlite3_exec(state.db, sql, NULL, NULL, NULL));
}

static void begin(void) {
    if (sqlite3_get_autocommit(state.db))
        execute("BEGIN");
}

int tb_sql_change(int64_t shard, const char *sql, const char *types, ...) {
    begin();
    va_list arguments;
    va_start(arguments, types);
    tb_sql_next(bind(shard, sql, types, arguments));
    va_end(arguments);
    return state.failure ? 0 : sqlite3_changes(state.db);
}

int64_t tb_sql_last_id(void) {
    return sqlite3_last_insert_rowid(state.db);
}

void tb_sql_script(int64_t shard, const char *sql) {
    begin();
    tb_buf_t text = with_shard(sql, shard);
    execute(text.data);
    tb_buf_free(&text);
}

/* ---- The files ---- */

static stamp_t read_stamp(void) {
    stamp_t stamp = {""};
    struct stat status;
    if (state.dir_fd >= 0 && stat(state.path, &status) == 0)
        snprintf(stamp.text, sizeof stamp.text, "%jd-%jd.%09ld", (intmax_t)status.st_size,
                 (intmax_t)status.st_mtim.tv_sec, status.st_mtim.tv_nsec);
    return stamp;
}

bool tb_index_was_touched(void) {
    return strcmp(read_stamp().text, state.stamp.text) != 0;
}

tb_index_result_t tb_index_commit(tb_err_t *err) {
    tb_sql_write_words();
    const bool has_changes = !sqlite3_get_autocommit(state.db);
    if (has_changes && !execute("COMMIT"))
        sqlite3_exec(state.db, "ROLLBACK", NULL, NULL, NULL);
    const int failure = state.failure;
    state.failure = 0;
    if (has_changes || failure)
        state.stamp = read_stamp();
    if (!failure)
        return TB_INDEX_OK;
    *err = state.cause;
    const bool is_disks = failure == SQLITE_FULL || failure == SQLITE_IOERR ||
                          failure == SQLITE_CANTOPEN || failure == SQLITE_READONLY ||
                          failure == SQLITE_NOMEM;
    return is_disks ? TB_INDEX_UNWRITABLE : TB_INDEX_DAMAGED;
}

static tb_index_result_t lock_dir(const char *history_dir, tb_err_t *err) {
    snprintf(state.dir, sizeof state.dir, "%s/" TB_INDEX_DIR, history_dir);
    snprintf(state.path, sizeof state.path, "%s/" DATABASE, state.dir);
    if ((mkdir(state.dir, 0700) == 0 || errno == EEXIST) &&
        (state.dir_fd = open(state.dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC)) >= 0 &&
        tb_file_lock(state.dir_fd, 0))
        return TB_INDEX_OK;
    const bool is_in_use = errno == EWOULDBLOCK;
    if (is_in_use)
        tb_err_set(err, "another tightbeam process is using %s", state.dir);
    else
        tb_err_set_errno(err, "cannot use %s", state.dir);
    tb_index_close();
    return is_in_use ? TB_INDEX_IN_USE : TB_INDEX_UNWRITABLE;
}

static const char *stamp_path(char path[PATH_MAX]) {
    snprintf(path, PATH_MAX, "%s/" STAMP, state.dir);
    return path;
}

static tb_index_result_t prepare_files(tb_err_t *err) {
    char path[PATH_MAX];
    stamp_t left;
    if (tb_file_read_value(stamp_path(path), left.text, sizeof left.text, err) && left.text[0] &&
        strcmp(left.text, read_stamp().text) != 0) {
        tb_err_set(err, "%s has changed since it was last used", state.path);
        return TB_INDEX_DAMAGED;
    }
    unlink(path);
    /* SQLite would let everyone read the file. */
    if (tb_file_write(state.path, O_CREAT, TB_STR(""), false))
        return TB_INDEX_OK;
    tb_err_set_errno(err, "cannot write %s", state.path);
    return TB_INDEX_UNWRITABLE;
}

static void close_database(void) {
    for (size_t i = 0; i < STATEMENTS_KEPT; i++)
        sqlite3_finalize(state.kept[i].statement);
    memset(state.kept, 0, sizeof state.kept);
    sqlite3_close(state.db);
    tb_words_forget();
    state.db = NULL;
}

/* One statement on a large index can take long. */
static int on_progress(void *unused) {
    (void)unused;
    tb_heartbeat_progress();
    return 0;
}

tb_index_result_t tb_index_open(const char *history_dir, tb_err_t *err) {
    tb_index_close();
    tb_index_result_t status = history_dir ? lock_dir(history_dir, err) : TB_INDEX_OK;
    if (status != TB_INDEX_OK || (history_dir && (status = prepare_files(err)) != TB_INDEX_OK))
        return status;
    /* The lock on the directory keeps others out, so SQLite needs no locks of its own. */
    check(sqlite3_open_v2(history_dir ? state.path : ":memory:", &state.db,
                          SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, "unix-none"));
    if (state.db)
        sqlite3_progress_handler(state.db, STEPS_PER_HEARTBEAT, on_progress, NULL);
    if (execute(settings) && !tb_words_register(state.db))
        check(SQLITE_ERROR);
    if (tb_sql_number(tb_sql_query(0, "SELECT count(*) FROM sqlite_schema", "")) == 0) {
        /* Keep no free pages. A rollback does not restore them, so they could keep any text. */
        execute("PRAGMA auto_vacuum = FULL");
        tb_sql_script(0, schema);
    }
    if (!tb_sql_number(
            tb_sql_query(0, "SELECT user_version = " VERSION " FROM pragma_user_version", "")))
        check(SQLITE_SCHEMA);
    state.room_when_given_way = tb_sql_number(tb_sql_query(0, "SELECT room FROM given_way", ""));
    status = tb_index_commit(err);
    state.stamp = read_stamp();
    if (status != TB_INDEX_OK)
        close_database();
    return status;
}

bool tb_index_is_open(void) {
    return state.db != NULL;
}

bool tb_index_is_locked(void) {
    return state.dir_fd >= 0;
}

void tb_index_close(void) {
    char path[PATH_MAX];
    if (state.db && state.dir_fd >= 0)
        tb_file_write(stamp_path(path), O_CREAT | O_TRUNC, tb_str(state.stamp.text), false);
    close_database();
    tb_close(state.dir_fd);
    state.dir_fd = -1;
}

/* The journal goes last. Without it, a database that a crash left half written would seem whole. */
bool tb_index_delete(tb_err_t *err) {
    static const char *const files[] = {DATABASE, STAMP, JOURNAL};
    close_database();
    bool ok = true;
    for (size_t i = 0; ok && state.dir_fd >= 0 && i < TB_COUNT(files); i++)
        if (unlinkat(state.dir_fd, files[i], 0) != 0 && errno != ENOENT)
            ok = tb_fail_errno(err, "cannot remove %s/%s", state.dir, files[i]);
    if (ok && state.dir_fd >= 0 && fsync(state.dir_fd) != 0)
        ok = tb_fail_errno(err, "cannot sync %s", state.dir);
    tb_index_close();
    return ok;
}

/* ---- Room ---- */

typedef struct {
    int64_t used, available, reserve;
} room_t;

/* All are 0 for an index in memory. */
static room_t measure_room(void) {
    struct statfs disk;
    struct stat file;
    if (state.dir_fd < 0 || fstatfs(state.dir_fd, &disk) != 0 || stat(state.path, &file) != 0)
        return (room_t){0};
    const uint64_t twentieth = (uint64_t)disk.f_blocks * (uint64_t)disk.f_bsize / 20;
    return (room_t){file.st_size, (int64_t)((uint64_t)disk.f_bavail * (uint64_t)disk.f_bsize),
                    (int64_t)(twentieth < DISK_RESERVE ? twentieth : DISK_RESERVE)};
}

bool tb_index_has_words(void) {
    return state.room_when_given_way == 0;
}

bool tb_index_must_give_way(void) {
    const room_t room = measure_room();
    return tb_index_has_words() && room.available < room.reserve;
}

/* It asks for clearly more room than was too little, so that it is not built over and over. */
bool tb_index_may_have_words_again(void) {
    const room_t room = measure_room();
    return !tb_index_has_words() && room.available >= 2 * room.reserve &&
           room.used + room.available >= state.room_when_given_way + room.reserve;
}

tb_index_result_t tb_index_give_way(const char *history_dir, tb_err_t *err) {
    const room_t room = measure_room();
    if (!tb_index_delete(err))
        return TB_INDEX_UNWRITABLE;
    tb_index_result_t status = tb_index_open(history_dir, err);
    if (status != TB_INDEX_OK)
        return status;
    tb_sql_change(0, "INSERT INTO given_way VALUES (?)", "i", room.used + room.available);
    if ((status = tb_index_commit(err)) == TB_INDEX_OK)
        state.room_when_given_way = room.used + room.available;
    return status;
}

bool tb_index_has_room(uint32_t max_mib, tb_err_t *err) {
    if (max_mib > 0 && (uint64_t)measure_room().used >= (uint64_t)max_mib * TB_MIB)
        return tb_fail(err, "%s has reached history.max_mib; raise that", state.path);
    return !tb_index_must_give_way() ||
           tb_fail(err, "the disk of %s is nearly full; make room", state.dir);
}
