/* The part of the guard that takes out the tools that the provider would run. A request has tools
 * in many places, and whether any is left is known only after the last. */
#pragma once

#include "conf/client.h"
#include "protocol/review.h"

bool tb_tool_is_run_by_agent(tb_review_t *review, const tb_json_t *tool);

typedef struct tb_tool_filter tb_tool_filter_t;

tb_tool_filter_t *tb_tool_filter_begin(tb_review_t *review, const tb_model_t *model,
                                       const tb_client_conf_t *client, const tb_json_t *root);
/* Filters the tools and the `tool_choice` of a request's object. */
void tb_tool_filter_request(tb_tool_filter_t *filter, const tb_json_t *request);
/* Filters the tools that an item or a block of the history declares. */
void tb_tool_filter_part(tb_tool_filter_t *filter, const tb_json_t *part);
/* Refuses the request if it has lost its last tool or the one that it forces. Frees the filter. */
void tb_tool_filter_end(tb_tool_filter_t *filter);
