/* Reads an agent's token, for every listener. */
#pragma once

#include "core/str.h"

/* The token in the value of an `authorization` header, or "" if its scheme is not Bearer. */
tb_str_t tb_bearer_token(tb_str_t authorization);
