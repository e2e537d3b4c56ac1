/* A client's side of WebSocket framing (RFC 6455, section 5), with no extensions. */
#pragma once

#include "core/buf.h"

#include <stdint.h>

#define TB_WEBSOCKET_MESSAGE_MAX (16 * TB_MIB)

typedef enum {
    TB_WS_CONTINUATION = 0,
    TB_WS_TEXT = 1,
    TB_WS_BINARY = 2,
    TB_WS_CLOSE = 8,
    TB_WS_PING = 9,
    TB_WS_PONG = 10,
} tb_ws_opcode_t;

void tb_ws_put(tb_buf_t *out, tb_ws_opcode_t opcode, tb_str_t payload, uint32_t mask);

/* Joins a message's fragments. Starts as {0}; free `fragments` in the end. */
typedef struct {
    tb_buf_t fragments;
    tb_ws_opcode_t opcode; /* Of the message whose fragments are being joined, or 0. */
} tb_ws_reader_t;

typedef enum { TB_WS_MESSAGE, TB_WS_NEEDS_MORE, TB_WS_MALFORMED } tb_ws_result_t;

/* Takes whole frames from `input` until it has a message or a control frame. `payload` lives until
 * the next call, and no longer than the input. A message past the size limit counts as malformed.
 */
tb_ws_result_t tb_ws_next(tb_ws_reader_t *reader, tb_str_t *input, tb_ws_opcode_t *opcode,
                          tb_str_t *payload);
