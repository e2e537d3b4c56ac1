/* Each of these starts on an empty disk, meets the plan's faults, and checks what is left. They
 * return what disk_end_plan does. */
#pragma once

#include "disk.h"
#include "process/ipc.h"

#define HISTORY_DIR DISK_ROOT "/log"

unsigned run_worker(plan_t plan);
unsigned run_relayed(plan_t plan);
unsigned run_spending(plan_t plan);
unsigned run_repair(plan_t plan);
unsigned run_relayed_repair(plan_t plan);

/* `on_send` borrows each message that either side sends, unless the worker is dead. */
void link_watch(void (*on_send)(const tb_ipc_msg_t *msg));
void link_to_worker(const tb_ipc_msg_t *msg);
void link_to_server(const tb_ipc_msg_t *msg);

#define MARKS_MAX 128

typedef struct {
    unsigned counts[MARKS_MAX];
} marks_t;

marks_t marks_in(tb_str_t text); /* A mark is a number that starts a string, as "<12>. */
void check_no_alarm(void);       /* Verifies the whole history against its checkpoints. */
bool verifies(const char *path); /* As `tightbeam verify` judges it. */

/* Runs the loop until all syncs have ended, and a few rounds more, for the checkpoint. One that
 * fails is tried again without end. */
void run_until_synced(void);
