/* Saves the points that the server sends. The server names lines by their numbers, so the log is
 * read to find their places: from the last point on, or from its start. That is done in short
 * steps, between the log worker's other work. */
#pragma once

#include "history/log_tip.h"
#include "history/saved_point.h"

/* Copies its arguments. `synced` is the tip of the log as the worker has read and written it, and
 * must cover the point's lines; `synced_seq` is its seq. A point that cannot be saved is dropped.
 */
void tb_point_saver_add(const char *log_path, const tb_saved_point_t *point,
                        const tb_log_tip_t *synced, uint64_t synced_seq);
void tb_point_saver_cancel(const char *log_path);
/* Takes up to two seconds to save the points that wait, and drops the rest. */
void tb_point_saver_stop(void);
