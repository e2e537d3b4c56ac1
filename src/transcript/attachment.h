/* Finds the image or the PDF in a block, in our own form or in that of any vendor's protocol. */
#pragma once

#include "history/message.h"

/* A TB_IMAGE or TB_PDF with its bytes, in `pool` or in the block. Its media type follows from those
 * bytes, whatever the agent has declared. False for any other block, as one that has only a URL. */
bool tb_block_attachment(tb_pool_t *pool, const tb_block_t *block, tb_block_t *attachment);
