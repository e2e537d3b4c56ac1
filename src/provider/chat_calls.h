/* The tool calls of a Chat Completions answer. In OpenAI's stream a call's first fragment has its
 * id and name, and every fragment has its index. Other servers leave out, repeat or change each of
 * the three, so this file works out which call a fragment belongs to. Where a fragment may begin a
 * second copy of a call, it starts a new call; the builder drops that if it turns out the same. */
#pragma once

#include "provider/provider.h"

typedef struct tb_chat_call tb_chat_call_t;

/* Starts as {0}. */
typedef struct {
    tb_chat_call_t *first, *last;
    bool has_extra_content;
} tb_chat_calls_t;

/* Reads an item of "tool_calls", or a "function_call". `place` is its number in the event's list.
 */
void tb_chat_calls_read(tb_translation_t *tr, tb_chat_calls_t *calls, const tb_json_t *item,
                        size_t place);
/* Writes "extra_content" for the provider state, with an item for each call of the answer. */
void tb_chat_calls_put_state(tb_buf_t *out, const tb_chat_calls_t *calls);
