/* A turn's ending is the record that closes it in the log: its answer, `failed` or `cancelled`.
 * These functions make the last two. Both start as "nothing was sent to a provider"; an attempt
 * corrects that. */
#pragma once

#include "history/record.h"

tb_record_t *tb_ending_failed(uint64_t turn, const tb_turn_error_t *error);
tb_record_t *tb_ending_cancelled(uint64_t turn);
/* The `fallback` record that takes the place of `failed`, if another model is to be tried. */
tb_record_t *tb_ending_to_fallback(const tb_record_t *failed, const char *failed_model,
                                   const char *next_model, bool is_relayed);
