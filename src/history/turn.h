/* What passes between an agent, the engine and a Job. These types own nothing. */
#pragma once

#include "history/cutback.h"
#include "history/options.h"
#include "history/relay.h"

/* From an agent. An empty string is an absent one, except for `system`. */
typedef struct {
    tb_str_t conversation;
    bool has_system;
    tb_str_t system;
    tb_tool_t *tools;
    size_t tool_count;
    bool has_tools;          /* `tools` replace the remembered tools, even if the list is empty. */
    tb_tool_t *remote_tools; /* Tools that the front end runs. They are not remembered. */
    size_t remote_tool_count;
    tb_message_t *messages;
    size_t message_count;
    tb_str_t agent;
    tb_str_t model;
    tb_str_t reply_to;
    tb_str_t request_id;
    bool finish;
    tb_options_t options;
    tb_str_t client; /* The front end sets this to the caller's name. Empty means "default". */
    /* The name of a field that the agent has set, by which the original's later versions keep a
     * sub-agent's history apart. Or NULL. */
    const char *unsupported_field;
} tb_request_t;

/* For a Job: all that the provider is to see. The engine has rendered the messages: text is never
 * blank, calls have ids that are unique, and their results follow them at once, in order. The first
 * message is a user's, and the last a user's or a result. Neighbours may share a role. */
typedef struct {
    tb_str_t turn_id;
    tb_str_t conversation; /* Stays in the server: a Job is not sent it. */
    tb_str_t system;
    tb_tool_t *tools;
    size_t tool_count;
    tb_message_t *messages;
    size_t message_count;
    tb_cutbacks_t cutbacks; /* Those that the Job makes. */
    tb_options_t options;
    /* From the model's settings; empty or 0 where they say nothing. */
    tb_str_t provider;
    tb_str_t model;
    uint32_t max_tokens;
    tb_str_t extra; /* Further request settings, as JSON. The Job checks them. */
    /* Set for a relayed turn, which has no `system`, `tools` or `messages`. */
    const tb_relay_request_t *relay;
    /* The Job's profile as the server knows it. Sent only to a Job that would check it. */
    const tb_job_profile_t *assumed;
    uint32_t budget_limit; /* The token limit that a client's budget has reserved for, or 0. */
    bool wants_usage;      /* The Job is to send TB_EVENT_USAGE. */
} tb_assignment_t;

typedef enum {
    TB_EVENT_ALIVE, /* From a Job only: the provider is at work, with nothing to show yet. */
    TB_EVENT_TEXT,
    TB_EVENT_REASONING, /* Only if the options ask for it. It is no part of the answer's text. */
    TB_EVENT_CALL_START,
    TB_EVENT_CALL_INPUT, /* Belongs to the latest call. */
    TB_EVENT_USAGE, /* From a Job only: the provider's count of the prompt, before the answer ends.
                     */
    /* A relayed turn has these three in place of TEXT, REASONING and the two for calls. */
    TB_EVENT_RELAY_CHANGES, /* From a Job only. `text` is a JSON array of what it has changed. */
    TB_EVENT_RELAY_HEAD,
    TB_EVENT_RELAY_DATA,
    TB_EVENT_COMPLETE, /* A relayed answer's calls are not repeated here. */
    TB_EVENT_ERROR,
    TB_EVENT_RETURNED, /* From a Job only: it is not as the assignment assumed, and sent nothing. */
} tb_event_type_t;

/* A step of an answer, from the provider through the Job and the engine to the agent. */
typedef struct {
    tb_event_type_t type;
    union {
        tb_str_t text;       /* TEXT, REASONING and CALL_INPUT. */
        tb_tool_call_t call; /* CALL_START, without its input. */
        tb_answer_t answer;
        tb_turn_error_t error;
        tb_usage_t usage;
        tb_relay_head_t head;
        tb_relay_data_t data;
        const tb_job_profile_t *profile; /* RETURNED: what the Job is now. */
    };
    tb_relay_end_t relay_end; /* With the COMPLETE or ERROR of a relayed turn. */
} tb_event_t;

static inline bool tb_event_is_last(const tb_event_t *event) {
    return event->type >= TB_EVENT_COMPLETE;
}

/* Whether only a relayed turn has such an event. */
static inline bool tb_event_is_relayed(const tb_event_t *event) {
    return event->type >= TB_EVENT_RELAY_CHANGES && event->type <= TB_EVENT_RELAY_DATA;
}
