/* Takes a model's reasoning out of its text. A server that does not parse the model's output leaves
 * the reasoning at the start of the text, as in "<think>...</think>Hello". A tag counts only there:
 * once the answer has begun, all that follows is text. */
#pragma once

#include "core/buf.h"
#include "history/turn.h"

/* Starts as {0}, and then takes nothing out. */
typedef struct {
    unsigned tags;       /* A bit for each pair of tags that may still come. */
    const char *closing; /* The tag that ends the reasoning under way, or NULL. */
    bool follows_tag;
    size_t blank_len;   /* How much of `held` is known to be white space. */
    tb_buf_t held;      /* Bytes that may turn out to be a tag, or the white space before one. */
    tb_buf_t reasoning; /* What has been taken out. The caller empties it. */
} tb_think_tags_t;

void tb_think_tags_expect(tb_think_tags_t *filter, const tb_assignment_t *assignment);
/* These return the text that is now known to be no reasoning. It is valid until the next call. */
tb_str_t tb_think_tags_add(tb_think_tags_t *filter, tb_str_t text);
tb_str_t tb_think_tags_end(tb_think_tags_t *filter);
void tb_think_tags_free(tb_think_tags_t *filter);
