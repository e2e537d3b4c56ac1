/* What an agent asks of one answer, in a form that belongs to no provider. {0} asks for nothing.
 * Options are not remembered from turn to turn. This type owns nothing. */
#pragma once

#include "core/str.h"

#include <stdint.h>

/* The numbers of these two enums are those of the gRPC contract. */
typedef enum {
    TB_CHOICE_UNSET,
    TB_CHOICE_AUTO,
    TB_CHOICE_NONE,
    TB_CHOICE_ANY,  /* The model must call a tool. */
    TB_CHOICE_TOOL, /* It must call the one that is named. */
} tb_tool_choice_t;

typedef enum {
    TB_EFFORT_UNSET,
    TB_EFFORT_NONE,
    TB_EFFORT_MINIMAL,
    TB_EFFORT_LOW,
    TB_EFFORT_MEDIUM,
    TB_EFFORT_HIGH,
    TB_EFFORT_XHIGH,
    TB_EFFORT_MAX,
} tb_effort_t;

typedef struct {
    bool has_temperature, has_top_p;
    double temperature, top_p;
    uint32_t max_tokens; /* It can only lower a limit that the operator has set. */
    tb_str_t *stop_sequences;
    size_t stop_sequence_count;
    tb_tool_choice_t tool_choice;
    tb_str_t tool_name;    /* With TB_CHOICE_TOOL. */
    bool allows_one_call;  /* An answer may not have parallel calls. */
    tb_str_t schema;       /* A JSON Schema for the answer's text, or empty. */
    bool wants_any_object; /* The answer's text is a JSON object, with no schema. */
    tb_effort_t effort;
    bool shows_reasoning; /* TB_EVENT_REASONING is wanted. */
} tb_options_t;
