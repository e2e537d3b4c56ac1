/* Reads and checks the content of a `send` request. */
#pragma once

#include "history/message_json.h"
#include "inbox/inbox.h"

/* Fills the blocks and the size of `message`, allocating from `pool`. A file that will arrive in a
 * later frame becomes a block with a length but no bytes. */
bool tb_send_content_read(tb_pool_t *pool, const tb_source_t *params, tb_inbox_message_t *message);
/* Checks the bytes of an image or a PDF, and sets an image's media type from them. */
bool tb_send_content_check_file(tb_block_t *block, tb_err_t *err);
