/* A turn's options in a request to Anthropic's Messages API. */
#pragma once

#include "history/tool_name.h"
#include "provider/provider.h"

typedef enum {
    TB_THINKING_UNSET,
    TB_THINKING_DISABLED,
    TB_THINKING_ADAPTIVE,
    TB_THINKING_BUDGETED,
} tb_thinking_t;

/* It is made before the messages are written, since `thinking` decides which of their thinking may
 * go back. */
typedef struct {
    tb_options_t options; /* Fitted. */
    tb_thinking_t thinking;
    uint32_t budget;    /* With TB_THINKING_BUDGETED, unless `extra` sets it. */
    bool omits_setting; /* The request has no "thinking", not even that of `extra`. */
} tb_anthropic_plan_t;

/* tb_encode_token_limit must have been called. */
tb_anthropic_plan_t tb_anthropic_plan(tb_translation_t *tr, const tb_assignment_t *assignment);
/* Adds the options and the model's `extra` to the open request. */
void tb_anthropic_put_plan(tb_translation_t *tr, tb_buf_t *out, const tb_anthropic_plan_t *plan,
                           tb_name_rules_t name_rules);
