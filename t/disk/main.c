/* Puts each kind of fault at every point of a workload, and then pairs of them, so that the second
 * falls in the recovery from the first. With TB_TEST_DISK_PAIRS=all, no pair is left out. With
 * TB_TEST_ONE_IN=N, only every Nth point is tried. An argument names the only workload to run. */
#include "core/file.h"
#include "core/log.h"
#include "store/check.h"
#include "store/verify.h"
#include "workload.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>

#define RECOVERY_POINTS 20
#define PAIRS_STRIDE 499 /* A prime, so that it favours no kind and no distance. */

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's name. */
void __wrap_tb_log(tb_level_t level, const char *format, ...);
void __wrap_tb_log(tb_level_t level, const char *format, ...) {
    (void)level, (void)format;
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

marks_t marks_in(tb_str_t text) {
    marks_t marks = {0};
    for (const char *at; text.len > 0 && (at = memchr(text.ptr, '<', text.len));) {
        const bool starts_string = at > text.ptr && at[-1] == '"';
        text = tb_str_skip(text, (size_t)(at - text.ptr) + 1);
        char digits[8], *end;
        tb_str_copy(digits, sizeof digits, text);
        const unsigned long number = strtoul(digits, &end, 10);
        if (starts_string && end > digits && *end == '>' && number < MARKS_MAX)
            marks.counts[number]++;
    }
    return marks;
}

bool verifies(const char *path) {
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    tb_log_check_t check = {0};
    bool ok = tb_log_check_run(&check, fd, path, &(tb_err_t){0});
    for (size_t i = 0; ok && i < check.count; i++)
        ok = !tb_log_check_problem(&check, i);
    tb_log_check_free(&check);
    tb_close(fd);
    return ok;
}

static void on_finding(void *unused, const tb_finding_t *finding) {
    (void)unused;
    CHECK(finding->level != TB_FINDING_PROBLEM, "a false alarm: %s:%u: %s", finding->place,
          (unsigned)finding->line, finding->text);
}

void check_no_alarm(void) {
    tb_reader_t *reader = tb_reader_open_dir(HISTORY_DIR, &(tb_err_t){0});
    CHECK(reader, "the history has gone");
    tb_verify(reader, &(tb_verify_options_t){.found = on_finding});
    tb_reader_close(reader);
}

/* Every run tries these: a lost newline that is torn when it is added, and a failed sync that
 * nobody lives to take back. */
static bool is_vital(fault_t first, fault_t second) {
    if (first.kind == POWER_CUTS_NEWLINE)
        return second.kind == POWER_ZEROES && second.after % 4 == 0;
    return first.kind == FAIL_ONCE && second.after == 0 &&
           (second.kind == KILL || second.kind == KILL_BOTH);
}

static void explore(const char *name, unsigned (*run)(plan_t), unsigned stride) {
    const unsigned points = run((plan_t){0});
    const char *one_in = getenv("TB_TEST_ONE_IN");
    const unsigned step = one_in ? (unsigned)strtoul(one_in, NULL, 10) : 1;
    CHECK(step > 0, "TB_TEST_ONE_IN is not a number from 1");
    unsigned singles = 0, pairs = 0, turn = 0;
    fault_t first, second;
    for (first.after = 0; first.after < points; first.after += step) {
        for (first.kind = FAIL_ONCE; first.kind < FAULT_KINDS; first.kind++, singles++) {
            CHECK(run((plan_t){{first}}) > 0, "the fault never came");
            for (second.kind = FAIL_ONCE; second.kind < FAULT_KINDS; second.kind++)
                for (second.after = 0; second.after < RECOVERY_POINTS; second.after++)
                    if (++turn % stride == 0 || is_vital(first, second))
                        pairs += run((plan_t){{first, second}}) > 0;
        }
    }
    printf("disk faults, %s: %u points, %u single faults, %u pairs\n", name, points, singles,
           pairs);
}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        unsigned (*run)(plan_t);
    } workloads[] = {{"log worker", run_worker},
                     {"relayed turns", run_relayed},
                     {"spending", run_spending},
                     {"repair", run_repair},
                     {"repair of format 2", run_relayed_repair}};
    const bool all = tb_str_is(tb_str(getenv("TB_TEST_DISK_PAIRS")), "all");
    for (size_t i = 0; i < TB_COUNT(workloads); i++)
        if (argc < 2 || strcmp(argv[1], workloads[i].name) == 0)
            explore(workloads[i].name, workloads[i].run, all ? 1 : PAIRS_STRIDE);
    disk_format();
    return 0;
}
