/* A turn's ending is the record that closes it in the log: its answer, `failed` or `cancelled`.
 * These functions make the last two. Both start as "nothing was sent to a provider"; an attempt
 * corrects that. */
#pragma once

#include "history/record.h"

tb_record_t *tb_ending_failed(uint64_t turn, const tb_turn_error_t *error);
tb_record_t *tb_ending_cancelled(uint64_t turn);
