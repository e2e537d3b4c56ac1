/* The wordings of providers' errors that we know, and what each means.
 *
 * Knowing a wording only saves failed turns: conversation/recovery.h finds its way without it. A
 * wrong match costs more than a miss, so a phrase belongs here only if it can mean nothing else. */
#pragma once

#include "provider/provider.h"

/* For a 404 that does not say what was not found. */
#define TB_NOT_FOUND_ADVICE "check base-url and model"

/* The clues to an error are its message, code, type and parameter. Each is added in lower case, as
 * a line of its own. The buffer starts as {0}. */
void tb_wording_add_clue(tb_buf_t *clues, tb_str_t clue);
/* Whether the clues hold one of `phrases`, which are in lower case and separated by "|". */
bool tb_wording_mentions(tb_str_t clues, const char *phrases);
/* The nearest HTTP status, for an error that came under status 200. */
int tb_wording_status(tb_str_t clues);
/* Sets the kind and the remedy of `error`, whose code is set. Returns advice for the operator, in
 * the turn's pool, or an empty string. */
tb_str_t tb_wording_judge(const tb_translation_t *tr, tb_str_t clues, tb_turn_error_t *error);
