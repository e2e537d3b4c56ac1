/* Splits text into the words that a search compares. The index, the search text and the snippets
 * all use this one rule, which tightbeam-record(7) states. SQLite's tokenizer "unicode61" does the
 * work, and removes case and accents. Here are only the additions to it. */
#pragma once

#include "core/buf.h"

#include <sqlite3.h>

#define TB_WORDS_TOKENIZER "words"
/* These change what a command or a path means, so each counts as a word. */
#define TB_WORDS_SYMBOLS "|&;<>$/\\~="

bool tb_words_register(sqlite3 *db); /* As the FTS5 tokenizer of that name. */
void tb_words_forget(void);          /* Before that database is closed. */

typedef void tb_on_word_t(void *ctx, tb_str_t word);

/* These three need a database that has the tokenizer. */
void tb_words_each(tb_str_t text, tb_on_word_t *on_word, void *ctx); /* No word has a space. */
size_t tb_words_count(tb_str_t text);
/* Appends the part of `text` around the first place that has the words of `wanted`, or else its
 * start, as one line. */
void tb_words_snippet(tb_buf_t *out, tb_str_t text, tb_str_t wanted);
