/* The operator repairs a log, again and again until that succeeds. */
#include "store/repair.h"
#include "../unit/support/log_sync.h"
#include "core/file.h"
#include "store/logfile.h"
#include "workload.h"

#include <fcntl.h>
#include <stdio.h>

#define PATH HISTORY_DIR "/conversation.ndjson"
#define LINES 5
#define GARBAGE "garbage\n"
#define CANCELLED "\"event\":\"cancelled\",\"v\":2,\"turn\":1"
#define WRITER 7

static void write_damaged(tb_buf_t *bytes, bool is_relayed) {
    tb_chain_t chain = tb_chain_start();
    for (unsigned i = 0; i < LINES; i++) {
        char record[256];
        snprintf(record, sizeof record, "{%s,\"text\":\"<%u>%200s\"}",
                 is_relayed ? CANCELLED : "\"event\":\"system\"", i, "");
        tb_buf_t marked = {0};
        tb_marks_add(&marked, tb_str(record), (tb_append_id_t){WRITER, i + 1}, i);
        tb_chain_extend(&chain, is_relayed ? tb_buf_str(&marked) : tb_str(record), bytes);
        tb_buf_free(&marked);
        tb_buf_puts(bytes, i == 1 ? GARBAGE : "");
    }
    CHECK(tb_dir_make(HISTORY_DIR, &(tb_err_t){0}) && tb_file_replace(PATH, tb_buf_str(bytes)),
          "cannot write the log");
}

static bool repair(void) {
    tb_err_t err;
    tb_log_check_t check = {0};
    const int fd = tb_repair_open(PATH, &err);
    const bool ok = fd >= 0 && tb_log_check_run(&check, fd, PATH, &err) &&
                    tb_repair(&check, fd, PATH, &(size_t){0}, &err);
    tb_log_check_free(&check);
    tb_close(fd);
    return ok;
}

static void check_repaired(void) {
    const tb_str_t log = disk_durable(PATH);
    for (int i = 0; i < LINES; i++)
        CHECK(marks_in(log).counts[i] == 1, "the repaired log does not have line %d once", i);
    CHECK(!tb_str_has(log, GARBAGE), "the repair is not on disk");
    CHECK(tb_str_has(disk_durable(PATH TB_DAMAGED_SUFFIX), GARBAGE), "the damaged line is lost");
}

/* Appends one line of format 1 if `id` is all 0, and else of format 2. */
static tb_log_status_t go_on(tb_append_id_t id) {
    tb_logfile_t *log = tb_logfile_new(PATH);
    tb_err_t err;
    CHECK(tb_logfile_read(log, UINT64_MAX, NULL, &err) == TB_LOG_DONE,
          "the repaired log does not load: %s", err.text);
    const tb_chain_t chain = tb_logfile_chain(log);
    const tb_log_status_t status =
        id.number ? tb_logfile_write_marked(log, chain, id, TB_STR("{" CANCELLED "}\n"), &err)
                  : tb_logfile_write(log, chain, TB_STR("{\"event\":\"reset\"}\n"), &err);
    CHECK(status != TB_LOG_DONE || sync_logfile(log, &err), "%s", err.text);
    tb_logfile_free(log);
    return status;
}

static unsigned run(plan_t plan, bool is_relayed) {
    tb_buf_t damaged = {0};
    disk_format();
    write_damaged(&damaged, is_relayed);
    disk_plan(plan);
    for (unsigned failures = 0; !repair() || disk_death(); failures = disk_failures()) {
        CHECK(disk_failures() > failures, "a repair failed on a sound disk");
        disk_revive();
        disk_heal();
        if (!tb_str_eq(disk_durable(PATH), tb_buf_str(&damaged)))
            check_repaired();
    }
    const unsigned points = disk_end_plan();
    disk_lose_power(POWER_DROPS);
    check_repaired();
    CHECK(go_on((tb_append_id_t){WRITER, LINES + 1}) == TB_LOG_CHANGED,
          "a writer goes on past a repair");
    CHECK(go_on((tb_append_id_t){WRITER + 1, is_relayed}) == TB_LOG_DONE && verifies(PATH),
          "the repaired log does not go on");
    tb_buf_free(&damaged);
    return points;
}

unsigned run_repair(plan_t plan) {
    return run(plan, false);
}

unsigned run_relayed_repair(plan_t plan) {
    return run(plan, true);
}
