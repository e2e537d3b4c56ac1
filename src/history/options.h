/* What an agent asks of one answer, in a form that belongs to no provider. {0} asks for nothing.
 * Options are not remembered from turn to turn. This type owns nothing. */
#pragma once

#include "core/err.h"
#include "core/mem.h"
#include "core/pool.h"

#include <stdint.h>

#define TB_TEMPERATURE_MAX 2
#define TB_STOP_SEQUENCES_MAX 16
#define TB_SCHEMA_MAX TB_MIB
#define TB_OPTION_TOKENS_MAX 100000000

/* For errors: what may follow "must be". */
#define TB_OPTION_TOKENS_RULE "a whole number from 1 to 100000000"
#define TB_CHOICE_RULE "auto, none, any or tool"
#define TB_EFFORT_RULE "none, minimal, low, medium, high, xhigh or max"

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

extern const char *const tb_choice_names[TB_CHOICE_TOOL + 1]; /* "" for the unset one. */
extern const char *const tb_effort_names[TB_EFFORT_MAX + 1];

/* A name that is not known gives the unset value. */
tb_tool_choice_t tb_choice_parse(tb_str_t name);
tb_effort_t tb_effort_parse(tb_str_t name);
bool tb_options_any(const tb_options_t *options);        /* Whether any is set. */
bool tb_options_force_call(const tb_options_t *options); /* Accepts NULL. */
tb_options_t *tb_options_copy(tb_pool_t *pool, const tb_options_t *options); /* NULL gives NULL. */
/* Checks options from outside, and copies them into `pool`. An error starts with the option's name.
 */
bool tb_options_check(tb_pool_t *pool, const tb_options_t *in, tb_options_t *out, tb_err_t *err);
