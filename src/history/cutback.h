/* Cutbacks: the ways in which a request is made smaller or plainer after a provider has refused it.
 * conversation/recovery.h says when each is used. */
#pragma once

#include "core/buf.h"
#include "json/reader.h"

#include <stdint.h>

/* The numbers of the first five, and of the last, are those of the gRPC contract. */
enum {
    /* The Job makes these three, as it writes the request for its provider. */
    TB_STRICT_FORM = 1 << 0,        /* The call ids and the role order that every server takes. */
    TB_SIMPLE_SCHEMAS = 1 << 1,     /* Tools' schemas have only the most common keywords. */
    TB_NO_OPTIONAL_FIELDS = 1 << 2, /* The request has no field of ours that it can do without. */

    TB_NO_REASONING = 1 << 3,   /* No answer's provider state is sent back. */
    TB_NO_IMAGES = 1 << 4,      /* A note takes the place of each image. */
    TB_NO_UNANSWERED = 1 << 5,  /* A note takes the place of messages that have had no answer. */
    TB_EARLIER_TOOLS = 1 << 6,  /* The tools are those that the model last answered with. */
    TB_EARLIER_SYSTEM = 1 << 7, /* So is the system prompt. */
    TB_HALF_WINDOW = 1 << 8,
    TB_EIGHTH_WINDOW = 1 << 9,
    TB_SMALLEST_WINDOW = 1 << 10, /* Only the messages that have had no answer. */

    /* These two are for a provider that has said that the request is too long. */
    TB_FITTING_WINDOW = 1 << 11,
    TB_NO_OVERSIZED = 1 << 12, /* As TB_NO_UNANSWERED, where those fill most of the request. */

    TB_NO_PDFS = 1 << 13, /* A note takes the place of each PDF. */
};
typedef uint32_t tb_cutbacks_t; /* A set of them. */

#define TB_JOB_CUTBACKS (TB_STRICT_FORM | TB_SIMPLE_SCHEMAS | TB_NO_OPTIONAL_FIELDS)
#define TB_PLAIN_CUTBACKS (TB_JOB_CUTBACKS | TB_NO_REASONING)
#define TB_EARLIER_PROMPT (TB_EARLIER_TOOLS | TB_EARLIER_SYSTEM)
#define TB_TRIAL_WINDOWS (TB_HALF_WINDOW | TB_EIGHTH_WINDOW | TB_SMALLEST_WINDOW)
#define TB_NO_MEDIA (TB_NO_IMAGES | TB_NO_PDFS)
/* Those that a Job may name as the remedy for an error whose wording it knows. */
#define TB_REMEDIES (TB_PLAIN_CUTBACKS | TB_NO_MEDIA)

/* How one turn's request is cut back, beyond what earlier turns have made last. */
typedef struct {
    tb_cutbacks_t trial;   /* For this turn only. */
    tb_cutbacks_t lasting; /* If this turn is answered, for its model's later turns too. */
    size_t keeps;          /* With a window: how many of the newest messages are sent. */
    uint64_t until;        /* Unanswered messages are left out only of the turns before this one. */
} tb_cutback_plan_t;

/* A set as a JSON array of names. An empty one is not written, and an unknown name is skipped. */
void tb_cutbacks_put(tb_buf_t *out, const char *key, tb_cutbacks_t cutbacks);
tb_cutbacks_t tb_cutbacks_get(const tb_json_t *object, const char *key);
/* Appends what the cutbacks leave out, as "images, earlier messages". */
void tb_cutbacks_describe(tb_buf_t *out, tb_cutbacks_t cutbacks);
