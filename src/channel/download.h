/* Downloads an image that is attached to a message. Anyone may have chosen the attachment's URL, so
 * that URL and each redirect are checked before they are fetched. */
#pragma once

#include "history/message.h"

typedef struct tb_download tb_download_t;

/* Receives the image, or NULL and the reason why there is no image. Called once, from the event
 * loop, unless the download is cancelled. The download is freed after this call. */
typedef void tb_download_done_t(void *ctx, const tb_block_t *image, const char *cause);

tb_download_t *tb_download_start(tb_str_t url, size_t size_max, tb_download_done_t *done,
                                 void *ctx);
void tb_download_cancel(tb_download_t *download); /* Accepts NULL. */
