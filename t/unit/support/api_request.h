/* Requests to the HTTP API, written with ' in place of " so that they can be read in C. */
#pragma once

#include "protocol/protocol.h"
#include "support/unit.h"

tb_str_t tb_test_json(const tb_test_t *test, const char *text);
/* `members` are those of the body's object, after a model. The request must be readable. */
tb_api_request_t tb_test_request(const tb_test_t *test, tb_endpoint_t endpoint,
                                 const char *members);
