/* What the index in PostgreSQL keeps of an item's text, and what a search compares with that. The
 * text is split here (words.h), so nothing depends on the database's locale or its own parser.
 *
 * `words` has a space before and after each word, so a search's words occur in an item's as bytes.
 * `terms` narrow down the items that have to be compared. A positive term is a hash: of a word, or
 * of the item's tool, client or log. A negative one stands for the period of the item's time. An
 * item with too many different words has only the term 0, and is compared in each search. */
#pragma once

#include "core/buf.h"
#include "core/clock.h"

#define TB_TERMS_PERIOD (600 * TB_SECOND)

/* Starts as {0}. */
typedef struct {
    tb_buf_t words;
    tb_buf_t terms; /* Of int32_t, in any order, and with repeats. */
    bool is_huge;
} tb_terms_t;

void tb_terms_add_text(tb_terms_t *terms, tb_str_t text); /* Call it once. */
/* Each is left out if it is empty. */
void tb_terms_add_filters(tb_terms_t *terms, tb_str_t tool, tb_str_t client, tb_str_t log);
void tb_terms_add_time(tb_terms_t *terms, tb_ms_t time);
/* Appends the terms as PostgreSQL writes an array: {1,2}. */
void tb_terms_put(tb_terms_t *terms, tb_buf_t *out);
void tb_terms_free(tb_terms_t *terms);
