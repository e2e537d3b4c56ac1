/* Recognises a PDF by its bytes. Only the provider reads what is in it. */
#pragma once

#include "core/str.h"

#define TB_PDF_MEDIA_TYPE "application/pdf"

/* Returns the file from its header on, or nothing if `bytes` are not a PDF. Some programs write a
 * byte order mark or blank lines before the header. */
tb_str_t tb_pdf_find(tb_str_t bytes);
size_t tb_pdf_count_pages(tb_str_t bytes); /* 0 if the list of pages is compressed. */
/* At least 1. Where the list of pages is compressed, this is a guess from the size. */
size_t tb_pdf_estimate_pages(tb_str_t bytes);
