/* The part of the guard that refuses content which the provider would have to fetch: by a URL, or
 * by an id in its own storage. */
#pragma once

#include "protocol/review.h"

/* Checks the own members of one item or block of a history. The caller visits the blocks in it. */
void tb_guard_content(tb_review_t *review, const tb_json_t *part);
/* Checks a tool that the provider may run, which must bring no stored container or file along. */
void tb_guard_provider_tool(tb_review_t *review, const tb_json_t *tool);
