/* A shortfall is a way in which a turn that did not fail still leaves a person without a whole
 * answer. The person and the operator are both told of it. */
#pragma once

#include "history/message.h"

typedef enum {
    TB_SHORTFALL_NONE,
    TB_SHORTFALL_CUT,             /* The token limit ended the answer after some text. */
    TB_SHORTFALL_CUT_BEFORE_TEXT, /* Reasoning or a tool call used the whole token limit. */
    TB_SHORTFALL_EMPTY,           /* The model's last answer is empty or blank. */
    TB_SHORTFALL_UNFINISHED, /* The agent gave up a tool loop in which the model wrote some text. */
    TB_SHORTFALL_STOPPED,    /* The agent ended a tool loop in which the model wrote no text. */
} tb_shortfall_t;

typedef struct {
    const char *for_chat;     /* Sentences for a person who cannot change any setting. */
    const char *for_operator; /* The cause and the remedy, for a log or a command. */
} tb_shortfall_text_t;

extern const tb_shortfall_text_t tb_shortfall_texts[]; /* NULLs for TB_SHORTFALL_NONE. */

bool tb_message_has_text(const tb_message_t *msg); /* White space does not count. */
/* An answer that waits for the results of its tool calls has no shortfall. */
tb_shortfall_t tb_answer_shortfall(const tb_answer_t *answer);
