/* A turn's options in a request to OpenAI's Responses API. */
#pragma once

#include "history/tool_name.h"
#include "provider/provider.h"

/* Adds the token limit, the options and the model's `extra` to the open request. */
void tb_responses_put_options(tb_translation_t *tr, tb_buf_t *out,
                              const tb_assignment_t *assignment, tb_name_rules_t name_rules);
