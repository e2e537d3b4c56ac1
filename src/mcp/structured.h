/* A result may hold the same data twice: in `content` for a model, and in `structuredContent` for
 * a program. The model should read each piece once. */
#pragma once

#include "json/json.h"

typedef struct {
    const tb_json_t *content;
    /* The text that the model gets for `content`, with secrets removed. A value is searched for in
     * this text and never in the original, so that no guess at a secret can match. */
    tb_str_t text;
    /* Shows the model an image that only structuredContent has. False if `base64` is none. */
    bool (*show_image)(void *ctx, tb_str_t base64);
    void *ctx;
} tb_mcp_shown_t;

/* Writes `structured` as JSON, with a short note in place of each long value that is already shown.
 * Writes nothing if all of it is already shown. */
void tb_mcp_structured_put(tb_buf_t *out, const tb_json_t *structured, const tb_mcp_shown_t *shown);
