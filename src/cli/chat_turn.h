/* One turn of `tightbeam chat`: sends a message, prints the answer as it streams, and reports
 * any error. */
#pragma once

#include "grpc/controller.h"
#include "history/turn.h"

typedef enum {
    TB_CHAT_ANSWERED,
    TB_CHAT_NO_TEXT, /* The turn ended well, but its answer has no text. */
    TB_CHAT_FAILED,
    TB_CHAT_UNAVAILABLE, /* The controller is down or draining. */
    TB_CHAT_INTERRUPTED, /* By Ctrl-C. */
    TB_CHAT_NO_OUTPUT,   /* Writing to stdout failed. */
} tb_chat_turn_result_t;

/* Runs the event loop until the turn ends. The request needs an id, since it may be repeated. */
tb_chat_turn_result_t tb_chat_turn_run(tb_controller_t *controller, tb_request_t request);
