/* The log worker: it takes its time, and an append that fails may leave its first lines behind.
 * A relayed conversation may have many appends under way, of one line each. */
#include "parties.h"
#include "points.h"
#include "relay.h"

#define FILES_MAX 100

typedef struct {
    const char *name;
    history_t *history; /* NULL for a conversation of the HTTP API. */
    tb_records_t stored, unsynced;
    tb_records_t erased;             /* Agents and the model may still point to these. */
    tb_conversation_t *conversation; /* While it is open. */
    size_t appends;                  /* That are under way. */
    enum { IDLE, LOADING, APPENDING } state;
    bool is_routers, loads_at_point;
    tb_saved_point_t point, unsynced_point; /* Of no lines if there is none. */
} file_t;

static file_t files[FILES_MAX];
static size_t file_count;

static file_t *find_file(const char *name) {
    for (size_t i = 0; i < file_count; i++)
        if (strcmp(files[i].name, name) == 0)
            return &files[i];
    file_t *file = &files[file_count++];
    tb_str_t conversation = tb_str(name);
    file->name = SIM_TEXT("%s", name).ptr;
    file->is_routers = tb_str_take_end(&conversation, TB_ROUTER_SUFFIX);
    if (!tb_str_starts(tb_conversation_id_name(conversation), SIM_RELAY_PREFIX))
        file->history = history_of(tb_pool_copy(sim.pool, conversation).ptr);
    return file;
}

void *disk_open(const char *name, tb_conversation_t *conversation) {
    file_t *file = find_file(name);
    SIM_CHECK(!file->conversation, "log %s is opened twice", name);
    file->conversation = conversation;
    file->state = LOADING;
    file->loads_at_point = false;
    return file;
}

void *disk_open_at_point(const char *name, tb_conversation_t *conversation) {
    file_t *file = disk_open(name, conversation);
    file->loads_at_point = sim_chance(90);
    return file;
}

bool disk_wants_point(void *log) {
    const file_t *file = log;
    return !sim.is_dead && file->stored.count > 0 && sim_chance(20);
}

void disk_save_point(void *log, const tb_saved_point_t *point) {
    file_t *file = log;
    SIM_CHECK(point->lines == file->stored.count + file->unsynced.count,
              "a point does not cover log %s", file->name);
    *(file->unsynced.count > 0 ? &file->unsynced_point : &file->point) = points_keep(point);
    if (file->history && !file->is_routers)
        points_check_saved(point, &file->stored);
}

const tb_record_t *disk_read_back(const char *log_name, const tb_record_t *record) {
    tb_buf_t line = {0};
    tb_err_t err;
    tb_record_encode(&line, record, "now");
    line.len--;
    sim_trace("  append to %s: %.*s", log_name, TB_FMT(tb_buf_str(&line)));
    const tb_record_t *copy = tb_record_decode(tb_buf_str(&line), &err);
    SIM_CHECK(copy, "a line cannot be read back: %s", err.text);
    tb_buf_free(&line);
    return copy;
}

void disk_append(void *log, const tb_records_t *records) {
    file_t *file = log;
    const bool is_side_by_side = !file->history && file->state == APPENDING;
    SIM_CHECK(file->conversation && (file->state == IDLE || is_side_by_side),
              "log %s is closed or busy", file->name);
    SIM_CHECK(!records->items[0]->relayed == (file->history != NULL),
              "log %s gets a turn of the other API", file->name);
    file->appends++;
    file->state = APPENDING;
    for (size_t i = 0; !sim.is_dead && i < records->count; i++) {
        const tb_record_t *record = disk_read_back(file->name, records->items[i]);
        clients_check_record(file->name, record);
        tb_records_add(&file->unsynced, record);
    }
}

void disk_close(void *log) {
    file_t *file = log;
    SIM_CHECK(file->conversation && file->state != APPENDING, "log %s is closed too soon",
              file->name);
    file->conversation = NULL;
    file->state = IDLE;
}

static void keep(file_t *file, size_t count, bool keeps_later_appends) {
    sim_trace("log %s keeps %zu of %zu lines", file->name, count, file->unsynced.count);
    for (size_t i = 0; i < count; i++) {
        tb_records_add(&file->stored, tb_record_hold(file->unsynced.items[i]));
        if (file->history)
            history_store(file->history, file->unsynced.items[i], file->is_routers);
        else
            relay_store(file->name, file->unsynced.items[i]);
    }
    tb_records_t later = {0};
    for (size_t i = count; keeps_later_appends && i < file->unsynced.count; i++)
        tb_records_add(&later, tb_record_hold(file->unsynced.items[i]));
    tb_records_free(&file->unsynced);
    file->unsynced = later;
    if (file->unsynced_point.lines == file->stored.count)
        file->point = file->unsynced_point;
    if (!keeps_later_appends || file->unsynced_point.lines <= file->stored.count)
        file->unsynced_point.lines = 0;
}

static tb_log_status_t finish_append(file_t *file) {
    const size_t count = file->unsynced.count;
    const tb_log_status_t status = !sim_fault(5)    ? TB_LOG_DONE
                                   : sim_chance(25) ? TB_LOG_CHANGED
                                                    : TB_LOG_FAILED;
    if (status == TB_LOG_DONE)
        keep(file, file->history ? count : 1, true);
    else
        keep(file, status == TB_LOG_FAILED ? sim_below(count + 1) : 0, false);
    return status;
}

static void check_loaded(const file_t *file) {
    const tb_records_t *main_log = &file->stored;
    for (size_t i = 0; file->is_routers && i < file_count; i++)
        if (files[i].conversation == file->conversation && !files[i].is_routers)
            main_log = &files[i].stored;
    points_check_loaded(file->conversation, main_log, file->is_routers ? &file->stored : NULL);
}

static tb_log_status_t finish_load(const file_t *file) {
    const bool fails = sim_fault(8);
    const size_t count = fails ? sim_below(file->stored.count + 1) : file->stored.count;
    sim_trace("log %s loads %zu of %zu lines", file->name, count, file->stored.count);
    const size_t skipped = file->loads_at_point && file->point.lines > 0
                               ? points_load(file->conversation, &file->point, &file->stored)
                               : 0;
    for (size_t i = skipped; i < count; i++) {
        const tb_record_t *record = points_copy_record(file->stored.items[i], 0);
        tb_conversation_record_loaded(file->conversation, record);
        tb_record_free(record);
    }
    if (skipped > 0 && !fails)
        check_loaded(file);
    return !fails           ? TB_LOG_DONE
           : sim_chance(50) ? TB_LOG_FAILED
           : sim_chance(50) ? TB_LOG_DAMAGED
                            : TB_LOG_LOST;
}

bool disk_work(void) {
    SIM_EACH (i, file_count) {
        file_t *file = &files[i];
        if (file->state == IDLE)
            continue;
        const tb_log_status_t status = sim.is_dead              ? TB_LOG_FAILED
                                       : file->state == LOADING ? finish_load(file)
                                                                : finish_append(file);
        if (status != TB_LOG_DONE && !sim.is_dead) {
            sim_trace("log %s fails with status %d", file->name, (int)status);
            sim.tallies[SIM_LOG_FAULTS]++;
        }
        file->appends = status == TB_LOG_DONE && file->appends > 0 ? file->appends - 1 : 0;
        file->state = file->appends > 0 ? APPENDING : IDLE;
        tb_conversation_log_done(file->conversation, status,
                                 status == TB_LOG_DONE ? NULL : "the disk failed");
        return true;
    }
    return false;
}

void disk_erase(const char *conversation) {
    for (file_t *file = files; file < files + file_count; file++) {
        tb_str_t name = tb_str(file->name);
        tb_str_take_end(&name, TB_ROUTER_SUFFIX);
        if (!tb_str_is(name, conversation))
            continue;
        SIM_CHECK(!file->conversation, "log %s is erased while it is in memory", file->name);
        for (size_t i = 0; i < file->stored.count; i++)
            tb_records_add(&file->erased, file->stored.items[i]);
        file->stored.count = file->point.lines = 0;
        if (file->history)
            file->history = history_of(conversation);
    }
}

void disk_crash(void) {
    for (file_t *file = files; file < files + file_count; file++)
        if (file->state == APPENDING)
            keep(file, sim_below(file->unsynced.count + 1), false);
}

void disk_check_closed(void) {
    for (size_t i = 0; i < file_count; i++)
        SIM_CHECK(!files[i].conversation, "log %s is left open", files[i].name);
}
