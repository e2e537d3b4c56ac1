/* The operator repairs a log, again and again until that succeeds. */
#include "store/repair.h"
#include "core/file.h"
#include "store/logfile.h"
#include "workload.h"

#include <fcntl.h>
#include <stdio.h>

#define PATH HISTORY_DIR "/conversation.ndjson"
#define LINES 5
#define GARBAGE "garbage\n"

static void write_damaged(tb_buf_t *bytes) {
    tb_chain_t chain = tb_chain_start();
    for (int i = 0; i < LINES; i++) {
        char record[256];
        snprintf(record, sizeof record, "{\"event\":\"system\",\"text\":\"<%d>%200s\"}", i, "");
        tb_chain_extend(&chain, tb_str(record), bytes);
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

unsigned run_repair(plan_t plan) {
    tb_buf_t damaged = {0};
    disk_format();
    write_damaged(&damaged);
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
    tb_logfile_t *log = tb_logfile_new(PATH);
    tb_err_t err = {0};
    CHECK(tb_logfile_read(log, UINT64_MAX, NULL, &err) == TB_LOG_DONE &&
              tb_logfile_write(log, tb_logfile_chain(log), TB_STR("{\"event\":\"reset\"}\n"),
                               &err) == TB_LOG_DONE &&
              tb_logfile_sync(log, &err) && verifies(PATH),
          "the repaired log does not go on: %s", err.text);
    tb_logfile_free(log);
    tb_buf_free(&damaged);
    return points;
}
