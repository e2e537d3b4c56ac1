/* Each of these starts on an empty disk, meets the plan's faults, and checks what is left. They
 * return what disk_end_plan does. */
#pragma once

#include "disk.h"

#define HISTORY_DIR DISK_ROOT "/log"

unsigned run_worker(plan_t plan);
unsigned run_repair(plan_t plan);

#define MARKS_MAX 128

typedef struct {
    unsigned counts[MARKS_MAX];
} marks_t;

marks_t marks_in(tb_str_t text); /* A mark is a number that starts a string, as "<12>. */
bool verifies(const char *path); /* As `tightbeam verify` judges it. */
