/* Who may call. The head decides it, so a stranger cannot make us keep a body. */
#pragma once

#include "conf/conf.h"
#include "http/head.h"
#include "protocol/protocol.h"

bool tb_http_access_check(const tb_conf_t *conf, const tb_http_head_t *head, tb_api_error_t *error);
