/* The conversation, as the items of a request to OpenAI's Responses API. */
#pragma once

#include "provider/encode.h"

/* Adds the items to an open array. */
void tb_responses_put_input(tb_translation_t *tr, tb_buf_t *out, const tb_assignment_t *assignment,
                            tb_name_rules_t name_rules);
