/* The text of a message, a call or a result, as a list and a search see it. */
#pragma once

#include "transcript/searchable.h"

typedef enum { TB_ITEM_USER, TB_ITEM_ASSISTANT, TB_ITEM_CALL, TB_ITEM_RESULT } tb_item_kind_t;

extern const char *const tb_item_kind_names[TB_ITEM_RESULT + 1];

tb_item_kind_t tb_item_kind(const tb_searchable_t *item);
/* The item with as much of its text as this process has the memory to index. */
tb_searchable_t tb_item_shorten(const tb_searchable_t *item);
/* Appends the item's text. If a call's input or a result is JSON, that is its keys and values with
 * their escapes decoded, so that the word after "\n" is a word of its own. */
void tb_item_put_text(tb_buf_t *out, const tb_searchable_t *item);
/* A user's message from where the person's own words start; empty if an agent wrote all of it. */
tb_str_t tb_persons_words(tb_str_t message);
