/* What the vendors' models take and refuse, known by their names. The encoders use this to send an
 * option in a form that the model accepts. A name may have anything around it, as in
 * "global.anthropic.claude-sonnet-5-5" or "openai/gpt-4o". */
#pragma once

#include "history/options.h"

typedef struct {
    bool is_known;         /* If false, the other members are a guess that suits most servers. */
    uint32_t max_tokens;   /* The highest token limit that it accepts, or 0 if that is not known. */
    bool reasons;          /* It reasons without being asked to. */
    uint32_t efforts;      /* 1 << effort, for each that it has. 0 if it cannot reason. */
    bool has_budget;       /* Its reasoning is set by a number of tokens, and not by an effort. */
    bool refuses_sampling; /* Temperature and top_p. */
    bool refuses_stop_sequences;
    bool refuses_forced_call;
    bool refuses_schema;
    bool refuses_blank_stop;           /* A stop sequence that is only white space. */
    bool refuses_media_in_results;     /* Images and PDFs inside Gemini's functionResponse. */
    bool chat_tools_exclude_reasoning; /* In Chat Completions, tools need the effort "none". */
} tb_model_traits_t;

tb_model_traits_t tb_model_traits(tb_str_t model);
/* The token limit for a request that we write. `asked` is the agent's and `configured` the
 * operator's; either may be 0. */
uint32_t tb_model_token_limit(tb_str_t model, uint32_t asked, uint32_t configured,
                              tb_effort_t effort);
