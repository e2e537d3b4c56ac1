/* Refuses the requests that another site can make the operator's browser send. They would lack the
 * session anyway; this also keeps such a site from guessing at the token.
 *
 * Each check returns NULL, or the cause and the remedy. */
#pragma once

#include "net/httpd.h"

/* Against DNS rebinding, in which a site makes its own name resolve to this machine. */
const char *tb_console_check_host(const tb_httpd_request_t *request, const char *listen);
const char *tb_console_check_origin(const tb_httpd_request_t *request);
