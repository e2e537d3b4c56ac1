#include "store/postgres/log_walk.h"

#include "store/postgres/session.h"
#include "store/postgres/torn.h"
#include "store/torn.h"

#include <inttypes.h>
#include <stdio.h>

#define LOST_REMEDY "restore its rows, or run \"tightbeam reset\" or \"tightbeam erase\""
#define REPAIR_REMEDY "restore its rows, or run \"tightbeam repair\" on it"

/* The columns of the SQL type log_part. */
enum { OUTCOME, NUMBER, SIZE, BYTES, LOG_ID, IS_PENDING, ENTRY };
/* What read_logs takes in place of a line's number. */
enum { AFTER_ENTRY = -1, AFTER_POINT = -2 };

tb_pg_log_place_t tb_pg_log_place(const char *name) {
    char file[TB_FILE_PATH_SIZE];
    tb_file_of_log(file, name);
    tb_pg_log_place_t place;
    snprintf(place.text, sizeof place.text, TB_DATABASE_PLACE "/%s", file);
    return place;
}

tb_log_status_t tb_pg_failure_status(void) {
    return tb_pg_is_connected(tb_pg_session()) ? TB_LOG_FAILED : TB_LOG_AWAY;
}

tb_pg_position_t tb_pg_position_start(void) {
    return (tb_pg_position_t){.chain = tb_chain_start()};
}

void tb_pg_walk_init(tb_pg_walk_t *walk, const char *name, tb_pg_walk_start_t start) {
    *walk = (tb_pg_walk_t){.start = start, .at = tb_pg_position_start(), .status = TB_LOG_MORE};
    tb_str_copy(walk->name, sizeof walk->name, tb_str(name));
}

/* ---- One log's part of a result ---- */

static bool contradicts_entry(const tb_pg_walk_t *walk) {
    const tb_log_tip_t *entry = &walk->entry.tip;
    return walk->at.number == walk->entry.number && entry->lines > 0 &&
           (strcmp(walk->at.chain.hash.hex, entry->hash.hex) != 0 ||
            strcmp(walk->at.tip.unchained_hash.hex, entry->unchained_hash.hex) != 0);
}

static void skip_to_point(tb_pg_walk_t *walk, tb_str_t bytes) {
    const tb_log_position_t *position = &walk->point.position;
    if (tb_point_file_decode(bytes, &walk->point)) {
        walk->at = (tb_pg_position_t){
            position->file_lines, {position->seq, position->tip.hash}, position->tip};
        if (!contradicts_entry(walk) &&
            strcmp(position->tip.unchained_hash.hex, walk->entry.tip.unchained_hash.hex) == 0)
            return;
    }
    tb_point_file_free(&walk->point);
    walk->at = tb_pg_position_start();
}

static tb_log_status_t pass_line(tb_pg_walk_t *walk, const PGresult *result, int row) {
    tb_pg_position_t *at = &walk->at;
    tb_line_t line = tb_line_at(tb_pg_str(result, row, BYTES), (off_t)at->tip.bytes);
    line.number = at->number + 1;
    if (PQgetisnull(result, row, BYTES)) {
        tb_err_set(&walk->cause,
                   "%s:%" PRIu64 ": the line is longer than the limit of %zu MiB; raise "
                   "max_memory_mib",
                   tb_pg_log_place(walk->name).text, line.number, tb_line_max() / TB_MIB);
        return TB_LOG_FAILED;
    }
    if ((uint64_t)tb_pg_int(result, row, NUMBER) != line.number ||
        memchr(line.text.ptr, '\n', line.text.len) ||
        (!line.is_blank && !tb_chain_follow(&at->chain, line.text))) {
        tb_err_set(&walk->cause,
                   "%s:%" PRIu64 ": the hash chain is broken, so this line or the one before it "
                   "was changed, moved or removed; " REPAIR_REMEDY,
                   tb_pg_log_place(walk->name).text, line.number);
        return TB_LOG_DAMAGED;
    }
    if (!line.is_blank)
        tb_log_tip_add(&at->tip, &at->chain.hash, tb_chain_link_find(line.text).is_present);
    at->tip.bytes += line.raw.len;
    at->number++;
    if (walk->take_line)
        walk->take_line(walk, &line);
    return TB_LOG_MORE;
}

static tb_log_status_t check_end(tb_pg_walk_t *walk) {
    if (walk->at.number < walk->last_number)
        return TB_LOG_MORE;
    if (walk->at.number >= walk->entry.number)
        return TB_LOG_DONE;
    if (walk->log_id == 0)
        tb_err_set(&walk->cause, "%s is missing, though it had %" PRIu64 " lines; " LOST_REMEDY,
                   tb_pg_log_place(walk->name).text, walk->entry.tip.lines);
    else
        tb_err_set(&walk->cause,
                   "%s has shrunk from %" PRIu64 " lines to %" PRIu64 "; " LOST_REMEDY,
                   tb_pg_log_place(walk->name).text, walk->entry.tip.lines, walk->at.tip.lines);
    return TB_LOG_LOST;
}

/* A last line with our chain link and its newline is spared the parsing. */
static bool may_be_torn(const tb_pg_walk_t *walk, const PGresult *result, int row) {
    const uint64_t number = walk->at.number + 1;
    if (number < walk->entry.number || (uint64_t)tb_pg_int(result, row, NUMBER) != number)
        return false;
    tb_line_t line = tb_line_at(tb_pg_str(result, row, BYTES), (off_t)walk->at.tip.bytes);
    line.is_last = number == walk->last_number &&
                   !(line.has_newline && tb_chain_link_find(line.text).is_present);
    return tb_torn_may_start(&line);
}

static tb_log_status_t pass_lines(tb_pg_walk_t *walk, const PGresult *result, int row, int end) {
    bool was_rewritten = contradicts_entry(walk);
    for (bool is_damaged = false; row < end; row++) {
        if (!is_damaged && !was_rewritten && may_be_torn(walk, result, row)) {
            bool was_torn;
            if (!tb_pg_torn_set_aside(walk, &was_torn, &walk->cause))
                return tb_pg_failure_status();
            if (was_torn)
                return TB_LOG_MORE;
            is_damaged = true;
        }
        const tb_log_status_t status = pass_line(walk, result, row);
        if (status != TB_LOG_MORE)
            return status;
        was_rewritten |= contradicts_entry(walk);
    }
    if (!was_rewritten)
        return check_end(walk);
    tb_err_set(&walk->cause,
               "%s was changed or replaced: it differs from its last checkpoint; " REPAIR_REMEDY,
               tb_pg_log_place(walk->name).text);
    return TB_LOG_LOST;
}

static tb_log_status_t fail_replaced(tb_pg_walk_t *walk) {
    tb_err_set(&walk->cause, "%s was erased or replaced while it was read; try again",
               tb_pg_log_place(walk->name).text);
    return TB_LOG_REPLACED;
}

/* The row `about` is about the log, and those up to `end` are its lines. */
static tb_log_status_t take_part(tb_pg_walk_t *walk, const PGresult *result, int about, int end) {
    const tb_str_t outcome = tb_pg_str(result, about, OUTCOME);
    const uint64_t log_id = (uint64_t)tb_pg_int(result, about, LOG_ID);
    walk->last_number = (uint64_t)tb_pg_int(result, about, NUMBER);
    walk->had_no_room = tb_str_is(outcome, "later");
    if (tb_str_is(outcome, "held"))
        return TB_LOG_HELD;
    if ((walk->log_id != 0 && walk->log_id != log_id) || walk->last_number < walk->at.number)
        return fail_replaced(walk);
    if (walk->had_no_room)
        return TB_LOG_MORE;
    walk->log_id = log_id;
    walk->entry = tb_pg_entry(result, about, ENTRY);
    walk->has_foreign_lines =
        !PQgetisnull(result, about, IS_PENDING) && !tb_pg_bool(result, about, IS_PENDING);

    const tb_log_tip_t *entry = &walk->entry.tip;
    const bool knows_tip = walk->start != TB_WALK_FROM_CHAIN;
    if (walk->start == TB_WALK_FROM_ENTRY && entry->lines > 0)
        walk->at = (tb_pg_position_t){walk->entry.number, {entry->lines, entry->hash}, *entry};
    if (knows_tip)
        walk->start = TB_WALK_FROM_POSITION;
    else
        walk->at.tip.unchained_hash = entry->unchained_hash;
    if (tb_str_is(outcome, "point")) {
        skip_to_point(walk, tb_pg_str(result, about, BYTES));
        return TB_LOG_MORE;
    }
    const tb_log_status_t status = pass_lines(walk, result, about + 1, end);
    return !knows_tip && (status == TB_LOG_DAMAGED || status == TB_LOG_LOST) ? fail_replaced(walk)
                                                                             : status;
}

/* ---- Steps ---- */

static int64_t after_of(const tb_pg_walk_t *walk) {
    if (walk->start == TB_WALK_FROM_ENTRY)
        return AFTER_ENTRY;
    return walk->start == TB_WALK_FROM_POINT ? AFTER_POINT : (int64_t)walk->at.number;
}

static PGresult *read_logs(tb_pg_walk_t *const *walks, size_t count, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql =
                                                    "SELECT * FROM read_logs($1, $2, $3, $4, $5)"};
    enum { NAMES, AFTERS, CONVERSATIONS, HOLDS, COUNT };
    tb_pg_array_t arrays[COUNT] = {
        {.type = TB_PG_TEXT}, {.type = TB_PG_INT}, {.type = TB_PG_TEXT}, {.type = TB_PG_INT}};
    for (size_t i = 0; i < count; i++) {
        tb_pg_array_add_text(&arrays[NAMES], tb_str(walks[i]->name));
        tb_pg_array_add_int(&arrays[AFTERS], after_of(walks[i]));
        tb_pg_array_add_text(&arrays[CONVERSATIONS], tb_conversation_of_log(walks[i]->name));
        tb_pg_array_add_int(&arrays[HOLDS], (int64_t)walks[i]->hold);
    }
    tb_pg_params_t params = {0};
    for (size_t i = 0; i < COUNT; i++)
        tb_pg_add_array(&params, &arrays[i]);
    tb_pg_add_int(&params, (int64_t)(tb_line_max() + TB_LINE_MARGIN));
    PGresult *result = tb_pg_run(tb_pg_session(), &statement, &params, err);
    for (size_t i = 0; i < COUNT; i++)
        tb_pg_array_free(&arrays[i]);
    return result;
}

void tb_pg_walks_step(tb_pg_walk_t *const *walks, size_t count) {
    tb_err_t err;
    PGresult *result = read_logs(walks, count, &err);
    int row = 0;
    for (size_t i = 0; i < count; i++) {
        if (!result) {
            walks[i]->status = tb_pg_failure_status();
            walks[i]->cause = err;
            walks[i]->had_no_room = false;
            continue;
        }
        const int about = row++;
        while (row < PQntuples(result) && PQgetisnull(result, row, OUTCOME))
            row++;
        walks[i]->status = take_part(walks[i], result, about, row);
    }
    PQclear(result);
}

void tb_pg_walks_finish(tb_pg_walk_t *walks, size_t count) {
    bool was_lost[TB_PG_BATCH_MAX] = {0};
    for (;;) {
        tb_pg_walk_t *unfinished[TB_PG_BATCH_MAX];
        size_t unfinished_count = 0;
        for (size_t i = 0; i < count; i++) {
            tb_pg_walk_t *walk = &walks[i];
            tb_point_file_free(&walk->point);
            was_lost[i] |= walk->status == TB_LOG_LOST;
            if (walk->status == TB_LOG_MORE ||
                (walk->status == TB_LOG_LOST && walk->at.number < walk->last_number))
                unfinished[unfinished_count++] = walk;
            else if (walk->status == TB_LOG_DONE && was_lost[i])
                walk->status = TB_LOG_LOST;
        }
        if (unfinished_count == 0)
            return;
        tb_pg_walks_step(unfinished, unfinished_count);
    }
}
