/* One message and its answer: runs the turn, shows what comes, and says why if it fails. */
#pragma once

#include "grpc/controller.h"
#include "history/turn.h"

typedef enum {
    TB_ASK_ANSWERED,
    TB_ASK_FAILED,
    TB_ASK_UNAVAILABLE, /* The controller is down or draining. */
    TB_ASK_INTERRUPTED, /* By Ctrl-C. */
    TB_ASK_NO_OUTPUT,   /* stdout takes no more. */
} tb_ask_result_t;

/* Runs the event loop until the turn ends. Gives the request an id of its own. */
tb_ask_result_t tb_ask(const tb_controller_t *controller, tb_request_t request);
