/* Our own errors, and the HTTP status that makes an agent do the right thing about each. */
#pragma once

#include "protocol/protocol.h"
#include "turn/status.h"

/* Fills `error`, and gives false. */
#define tb_http_fail(error, http_status, ...)                                                      \
    ((error)->status = (http_status), (error)->code = NULL, tb_fail(&(error)->cause, __VA_ARGS__))

tb_api_error_t tb_http_error_of_refusal(tb_status_t status, const char *cause);
tb_api_error_t tb_http_error_of_turn(const tb_turn_error_t *failure);
tb_api_error_t tb_http_error_of_lookup(void); /* For one that the log worker has not answered. */
/* Under which status the stats count a request that we refuse with this error. */
tb_status_t tb_http_error_status(const tb_api_error_t *error);
