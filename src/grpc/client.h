/* A connection to the controller. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "grpc/rpc.h"

typedef struct tb_client tb_client_t;

/* `address` is as tb_address_parse takes it. TLS is used if `tls` is set, `ca_pem` is not NULL or
 * the address starts with https://; `ca_pem` replaces the system's roots. A call connects if
 * need be, and ends with UNAVAILABLE if it cannot. On failure returns NULL and fills `err`. */
tb_client_t *tb_client_open(const char *address, bool tls, const char *ca_pem, tb_err_t *err);
/* Takes over a connected socket. Once that drops, every call ends with UNAVAILABLE. */
tb_client_t *tb_client_adopt(int fd);
/* Outside the loop: ends the calls that are open, runs no handler, and disconnects. For one that
 * leaves the loop for a while, and so answers no ping. */
void tb_client_hang_up(tb_client_t *client);
void tb_client_close(tb_client_t *client); /* Hangs up first. Accepts NULL. */

typedef struct {
    const char *method;       /* A static string, such as TB_METHOD("Turn"). */
    const char *header_name;  /* Optional; a static string. */
    const char *header_value; /* Visible ASCII and spaces; copied. */
} tb_call_options_t;

/* Starts a call. `handlers` must outlive it. */
tb_rpc_t *tb_client_call(tb_client_t *client, const tb_call_options_t *options,
                         const tb_rpc_handlers_t *handlers, void *ctx);
