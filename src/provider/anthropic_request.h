/* Requests to Anthropic's Messages API.
 *
 * The provider state of an answer that holds thinking has "prefix", as returned below, and
 * "blocks", in the order in which they came. A thinking block is there whole. The others stand for
 * parts of the message: {"type":"text","bytes":N} and {"type":"tool_use","id":ID,"name":NAME}. */
#pragma once

#include "core/crypto.h"
#include "provider/provider.h"

#define TB_ANTHROPIC_VERSION_LINE "anthropic-version: 2023-06-01"

/* Returns the prefix: a hash of the tools, system prompt and messages. Anthropic takes the answer's
 * thinking back only after exactly these. */
tb_hash_t tb_anthropic_request(tb_translation_t *tr, const tb_assignment_t *assignment,
                               tb_post_t *post);
