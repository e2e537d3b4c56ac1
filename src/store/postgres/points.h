/* Saved points (history/saved_point.h) in the database, and the part that serves SAVE_POINT.
 *
 * A point has the bytes of a point's file (store/point_file.h), but its places count rows: `offset`
 * is how many come before the line, and `len` is 1. To find the places and hashes of the named
 * lines, the log is read from its last point on, in steps between the worker's other work. */
#pragma once

#include "store/point_file.h"
#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_points_part;

/* Appends about a MiB of the named lines to `out`, each with one newline, leaving out the first
 * `after`. False if that fails. If the log does not have them as the point says, the point is also
 * removed. */
bool tb_pg_point_read_lines(const tb_point_file_t *point, const char *name, uint64_t log_id,
                            size_t after, tb_buf_t *out);
