/* Downloads a file that is attached to a message. Anyone may have chosen the attachment's URL, so
 * that URL and each redirect are checked before they are fetched. */
#pragma once

#include "channel/platform.h"

typedef struct tb_download tb_download_t;

/* Receives the file's bytes; or, if `cause` is set, the reason why there are none. Called once,
 * from the event loop, unless the download is cancelled. The download is freed after this call. */
typedef void tb_download_done_t(void *ctx, tb_str_t bytes, const char *cause);

/* Keeps the pointers `pool` and `file`. If the file must be looked up first, fills in `file`, with
 * strings from `pool`. */
tb_download_t *tb_download_start(tb_pool_t *pool, tb_attachment_t *file, size_t size_max,
                                 tb_download_done_t *done, void *ctx);
void tb_download_cancel(tb_download_t *download); /* Accepts NULL. */
