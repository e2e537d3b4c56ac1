/* Recognises a PDF by its bytes. Only the provider reads what is in it. */
#pragma once

#include "history/message.h"

#define TB_PDF_MEDIA_TYPE "application/pdf"

/* Returns the file from its header on, or nothing if `bytes` are not a PDF. Some programs write a
 * byte order mark or blank lines before the header. */
tb_str_t tb_pdf_find(tb_str_t bytes);
size_t tb_pdf_count_pages(tb_str_t bytes); /* 0 if the list of pages is compressed. */
/* At least 1. Where the list of pages is compressed, this is a guess from the size. */
size_t tb_pdf_estimate_pages(tb_str_t bytes);

/* For an agent that has not said that it takes PDFs. */
#define TB_PDF_AGENT_NOTE "[An attached PDF was left out, because this agent cannot take PDFs.]"

/* Gives `msg` a new list of blocks in `pool`, with `note` in the place of each PDF. Returns whether
 * there was any. */
bool tb_pdf_leave_out(tb_pool_t *pool, tb_message_t *msg, const char *note);
