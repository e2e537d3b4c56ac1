/* Requests to OpenAI's Chat Completions API, and to the servers that imitate it.
 *
 * An answer's provider state has what some of those need sent back: the message's members
 * "reasoning_content" or "reasoning", and "reasoning_details"; and "extra_content", a list with
 * that member of each call, or null. */
#pragma once

#include "provider/provider.h"

void tb_openai_request(tb_translation_t *tr, const tb_assignment_t *assignment, tb_post_t *post);
