/* Repairs a damaged log, also while a controller is running. */
#pragma once

#include "store/check.h"

/* Opens and locks the log, so that the log worker cannot append until the descriptor is closed. On
 * failure returns -1 and fills `err`. */
int tb_repair_open(const char *path, tb_err_t *err);
/* Appends the damaged lines to PATH.damaged. Replaces the log with the intact lines, in the order
 * in which they were written and with a new hash chain, followed by a `repaired` event. `path` must
 * not be a symbolic link. */
bool tb_repair(const tb_log_check_t *check, int fd, const char *path, size_t *set_aside,
               tb_err_t *err);

/* ---- The parts of that, for postgres/repair.h ---- */

typedef enum { TB_REPAIR_LOG, TB_REPAIR_DAMAGED } tb_repair_part_t;

typedef struct {
    /* Appends these bytes of the damaged log to `out`. */
    bool (*read)(void *ctx, off_t offset, size_t len, tb_buf_t *out);
    bool (*write)(void *ctx, tb_str_t bytes);
    void *ctx;
} tb_repair_io_t;

/* Counts the lines to set aside, and fails if that is all of them. */
bool tb_repair_count(const tb_log_check_t *check, const char *place, size_t *set_aside,
                     tb_err_t *err);
/* Writes the repaired log, or the lines that it lacks. False if `io` has failed. */
bool tb_repair_write(const tb_log_check_t *check, tb_repair_part_t part, const tb_repair_io_t *io);
