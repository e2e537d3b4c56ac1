/* The files of an archive, held one after the other in a temporary file that has no name. So no
 * path from an archive ever reaches the file system, and a crash leaves nothing behind. A reader
 * (reader.h) shows a spool as a history. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "history/files.h"

#include <sys/types.h>

typedef struct tb_spool tb_spool_t;
typedef struct tb_spooled_file tb_spooled_file_t;

struct tb_spooled_file {
    char path[TB_FILE_PATH_SIZE];
    off_t offset, size;
    tb_ms_t changed;
    tb_spooled_file_t *next;
};

/* The temporary file is on the volume of `dir`. NULL after a failure. */
tb_spool_t *tb_spool_new(const char *dir, tb_err_t *err);
void tb_spool_free(tb_spool_t *spool); /* Accepts NULL. */

/* Begins a file that the spool does not have yet, whose `size` bytes are then written. It fails if
 * the spool would take more than half of the room that the volume had. */
bool tb_spool_begin(tb_spool_t *spool, const char *path, off_t size, tb_ms_t changed,
                    tb_err_t *err);
bool tb_spool_write(tb_spool_t *spool, tb_str_t bytes, tb_err_t *err);

const tb_spooled_file_t *tb_spool_first(const tb_spool_t *spool);                  /* Or NULL. */
const tb_spooled_file_t *tb_spool_find(const tb_spool_t *spool, const char *path); /* Or NULL. */
int tb_spool_fd(const tb_spool_t *spool);
