/* Chooses the lines that stay when the answers' file is full (answer_file.h). Each client loses its
 * oldest lines down to one common size, so a busy client cannot push out a quiet one's. */
#pragma once

#include "core/mem.h"
#include "core/str.h"

typedef struct tb_answer_shares tb_answer_shares_t;

TB_NOT_NULL tb_answer_shares_t *tb_answer_shares_new(void);
void tb_answer_shares_free(tb_answer_shares_t *shares);

/* Call these in this order. A `line` has no LF, and both passes go from the oldest to the newest.
 */
void tb_answer_shares_count(tb_answer_shares_t *shares, tb_str_t line);
void tb_answer_shares_divide(tb_answer_shares_t *shares, size_t bytes_to_keep);
bool tb_answer_shares_keep(tb_answer_shares_t *shares, tb_str_t line);
