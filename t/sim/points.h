/* Saved points: the disk keeps them (points.c), and each history that comes from one is compared
 * with a replay of the whole log (same_history.c). */
#pragma once

#include "conversation/conversation.h"

/* A copy of `record`, so that one which the engine never frees shows as a leak. */
const tb_record_t *points_copy_record(const tb_record_t *record, uint64_t line);
/* A copy that lasts for the run. */
tb_saved_point_t points_keep(const tb_saved_point_t *point);
/* Gives the point to the conversation, perhaps cut short. Returns how many lines it has taken. */
size_t points_load(tb_conversation_t *conversation, const tb_saved_point_t *point,
                   const tb_records_t *log);
/* For a point of the main log of own turns, which has just been made. */
void points_check_saved(const tb_saved_point_t *point, const tb_records_t *log);
/* Checks a point at each line of a log with what the simulated parties never do. */
void points_check_rare_states(void);
/* `router_log` is NULL unless it has been loaded too. */
void points_check_loaded(tb_conversation_t *conversation, const tb_records_t *log,
                         const tb_records_t *router_log);

void check_same_history(const tb_history_t *a, const tb_history_t *b);
