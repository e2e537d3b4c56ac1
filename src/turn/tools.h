/* The tools that a turn offers the model: the agent's, which are remembered, and then the remote
 * ones that its front end brings each time. */
#pragma once

#include "turn/validate.h"

/* Returns a `tools` record to log, which the caller frees; or NULL if the turn's tools are the same
 * as `remembered`. `remembered` may be NULL. */
const tb_record_t *tb_tools_update(const tb_record_t *remembered,
                                   const tb_valid_request_t *request);
/* Fails if the turn's options force a call that no tool of the turn allows. */
bool tb_tools_check_choice(const tb_record_t *remembered, const tb_valid_request_t *request,
                           tb_err_t *err);
/* Whether the agent runs calls of this name. `tools` may be NULL. */
bool tb_tools_has_agent_tool(const tb_record_t *tools, tb_str_t name);
/* Gives each call of a remote tool, among `tools`, the name of its server. */
void tb_tools_name_servers(const tb_record_t *tools, tb_record_t *answer);
