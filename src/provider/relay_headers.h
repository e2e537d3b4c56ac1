/* The headers that pass between an agent and its provider in a relayed turn. */
#pragma once

#include "core/redact.h"
#include "history/relay.h"

/* Of a response. Any more, or longer ones, are left out. */
#define TB_RELAY_HEADERS_MAX 64
#define TB_RELAY_HEADER_MAX 1024 /* A name and its value. */

/* Whether `value` is visible ASCII, spaces and tabs, and so cannot begin another header. */
bool tb_relay_is_header_value(tb_str_t value);
/* Adds a copy of a response's header to `kept`, which starts as {0}, if an agent may see it. Those
 * that name an account, or hold a secret, it may not. */
void tb_relay_keep_header(tb_pool_t *pool, tb_headers_t *kept, tb_header_t header,
                          tb_secrets_t secrets);
