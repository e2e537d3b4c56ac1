/* Collects the keys of the answers in all logs, a little at a time, to rebuild the answers' file
 * (answers.h). It changes no log, and passes over damaged lines. */
#pragma once

#include "core/buf.h"
#include "core/map.h"

typedef struct tb_answer_scan tb_answer_scan_t;

/* Borrows `dir`, the history directory, until the scan is freed. */
TB_NOT_NULL tb_answer_scan_t *tb_answer_scan_new(const char *dir);
/* Reads about a MiB of logs, and appends lines for the file to `out`. False once all are read. */
bool tb_answer_scan_step(tb_answer_scan_t *scan, tb_buf_t *out);
/* Stops reading the present log, if its id is among these. */
void tb_answer_scan_skip(tb_answer_scan_t *scan, const tb_map_t *conversations);
void tb_answer_scan_free(tb_answer_scan_t *scan); /* Accepts NULL. */
