/* A cache of the outlines (transcript/outline.h) of the logs that were read last. Each use checks
 * that the log is still the same one, so an outline never outlasts an erasure or a repair. */
#pragma once

#include "process/protocol.h"
#include "transcript/outline.h"

/* Brings the log's outline up to date by one step. It is valid until the next call of either
 * function. `err` is filled unless the status is TB_QUERY_OK or TB_QUERY_NOT_FOUND. */
tb_query_status_t tb_outlines_get(const char *log_name, tb_outline_t **outline, tb_err_t *err);
/* Drops them all, which closes their logs. */
void tb_outlines_forget(void);
