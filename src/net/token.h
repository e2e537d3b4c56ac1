/* Checks the agents' token, for every listener. */
#pragma once

#include "core/crypto.h"

/* The token in the value of an `authorization` header, or "" if its scheme is not Bearer. */
tb_str_t tb_bearer_token(tb_str_t authorization);
/* Takes the same time wherever the two differ. */
bool tb_token_matches(tb_str_t shown, const tb_hash_t *token_hash);
