/* The tool calls that are closed when a task is cancelled. See history.h. */
#pragma once

#include "conversation/entry.h"

/* Adds a result for each call that has none, of the entry at index `answer`. */
void tb_cancelled_calls_plan(const tb_entries_t *entries, size_t answer, tb_records_t *results);

/* In these, `closed` holds the results that the latest cancel has logged. */

/* Replaces them with those of `turn`, if that has any. */
void tb_cancelled_calls_collect(tb_records_t *closed, const tb_entries_t *entries, uint64_t turn);
/* Forgets them if `answer` uses one of their ids again, as some servers do. */
void tb_cancelled_calls_note_answer(tb_records_t *closed, const tb_message_t *answer);
bool tb_cancelled_calls_are_answered_by(const tb_records_t *closed, const tb_records_t *messages);
