/* Erases conversations from the history directory. The log worker does this, or a command that
 * holds the history's lock.
 *
 * The plan is stored first (erasure_plan.h), and then a checkpoint records the erasure. The inbox's
 * files and the answers' file are cleaned next, and the logs go last, each with its side files.
 * Every step can be repeated, so an erasure that was cut short is finished by running it again. The
 * query worker learns of the erasure from the checkpoint. */
#pragma once

#include "store/answers.h"
#include "store/checkpoints.h"
#include "store/erasure_plan.h"
#include "store/inbox_db.h"

/* The owner sets all but `plan`, which starts as {0}. */
typedef struct {
    const char *dir;
    bool is_sidecar;
    bool has_no_engine; /* The instance is stopped, so the waiting messages must be dropped here. */
    tb_checkpoints_t *checkpoints;
    tb_answers_t *answers;
    tb_inbox_db_t *const *inbox;
    tb_erasure_plan_t plan; /* Empty unless an erasure has begun and could not be finished. */
} tb_eraser_t;

/* The logs must be closed. Finishes any earlier erasure first. */
bool tb_eraser_erase(tb_eraser_t *eraser, tb_erasure_kind_t kind,
                     const tb_erasure_target_t *targets, size_t count, tb_err_t *err);
/* Finishes an erasure that a crash or a failure has cut short, if there is one. */
bool tb_eraser_finish(tb_eraser_t *eraser, tb_err_t *err);
/* False while the log is a part of an erasure that cannot be finished. */
bool tb_eraser_allows_log(tb_eraser_t *eraser, const char *log_name, tb_err_t *err);
