/* Finds the logs that have changed, and marks them as due in the index.
 *
 * The checkpoints name each log that the log worker has changed. Logs can also come and go in other
 * ways, and some have no checkpoint yet. So a scan compares every log with the index: at first,
 * every ten minutes, and for each request if the history is so small that this takes no time. */
#pragma once

#include "store/reader.h"

void tb_index_feed_restart(void); /* The index may have lost any of the marks, so scan again. */
void tb_index_feed_scan_if_due(bool is_for_request);
/* Works until `deadline` at the latest. True once all changes are marked. */
bool tb_index_feed_step(const tb_reader_t *reader, tb_ms_t deadline);
const char *tb_index_feed_failure(void); /* What the last scan could not list, or "". */
