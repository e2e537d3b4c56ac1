/* Turns the bytes of an attached file into a block for the model. The bytes decide what the file
 * is, since its name and its stated type are often wrong. */
#pragma once

#include "history/message.h"

/* An image or a PDF borrows `bytes` and `name`. A text file is allocated from `pool`, between two
 * lines that name it. It uses up some of `text_room`, and is cut if it is longer. Returns NULL, or
 * why the file cannot be shown. */
const char *tb_attachment_to_block(tb_pool_t *pool, tb_str_t name, tb_str_t bytes,
                                   size_t *text_room, tb_block_t *block);
/* The first line in which that would replace a character, as for Windows-1252, or 0. */
size_t tb_attachment_first_unreadable_line(tb_str_t text_file);
