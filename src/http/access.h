/* Who may call. The head decides it, so a stranger cannot make us keep a body. */
#pragma once

#include "http/head.h"
#include "policy/access.h"
#include "protocol/protocol.h"

/* Returns the caller, as tb_access_identify does. */
const tb_client_conf_t *tb_http_access_check(tb_access_t *access, const tb_conf_t *conf,
                                             const tb_http_head_t *head, tb_api_error_t *error);
