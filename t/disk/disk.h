/* A file system in memory that fails to order. The linker puts it behind the product's own calls
 * (auto/disk.mk), so the shipped binary has no trace of it.
 *
 * A file has a cache and a disk. As in Linux, a failed sync marks the cached pages clean, whether
 * or not they were written, and the next sync succeeds. A directory's entries last only once it is
 * synced; if that fails they stay pending, as in a file system with a db. */
#pragma once

#include "core/buf.h"

#define DISK_ROOT "/disk" /* Every path under it is in memory. */

typedef enum {
    NO_FAULT,
    FAIL_ONCE,
    FAIL_TWICE, /* So that what should mend the first fails too. */
    FAIL_ON,    /* Until disk_heal. */
    FILL_UP,    /* Half of a write fits. Then nothing can grow or be synced until disk_heal. */
    SHORT_WRITES,
    KILL, /* Of the log worker. Half of a write gets through. */
    KILL_BOTH,
    /* Power loss, by what becomes of the bytes that were not synced. */
    POWER_DROPS,
    POWER_KEEPS,
    POWER_CUTS,
    POWER_CUTS_NEWLINE,
    POWER_ZEROES,
    POWER_JUNK,
    POWER_HOLE, /* The first sector is lost, and the later ones are kept. */
    POWER_MIXES,
    FAULT_KINDS
} fault_kind_t;

/* Each call that changes or syncs anything is a point. */
typedef struct {
    fault_kind_t kind;
    unsigned after; /* How many points pass first, since the start or the fault before. */
} fault_t;

#define FAULTS_MAX 2

typedef struct {
    fault_t faults[FAULTS_MAX];
} plan_t;

void disk_format(void);
void disk_plan(plan_t plan);
/* Ends all faults. Returns how many points have passed, or 0 if some fault never came. */
unsigned disk_end_plan(void);
unsigned disk_failures(void); /* How many calls have failed by a fault. */
unsigned disk_errors(void);   /* Those of them that the process lived to see. */
void disk_heal(void);         /* Ends a failure that lasts. */

/* The kill or power loss that has come, if any. From then on every call fails and does nothing. */
fault_kind_t disk_death(void);
void disk_revive(void); /* Once the dead process has closed its files. */
void disk_lose_power(fault_kind_t kind);

void disk_remove(const char *path); /* As the operator would. It is no point. */

/* What the file would hold if all that is not synced were dropped now. */
tb_str_t disk_durable(const char *path);

/* Ends the program, naming the plan. */
#define CHECK(condition, ...) ((condition) ? (void)0 : disk_violated(__VA_ARGS__))
TB_PRINTF(1) _Noreturn void disk_violated(const char *format, ...);
