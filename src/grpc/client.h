/* Makes calls to the controller. */
#pragma once

#include "grpc/transport.h"

#include <openssl/types.h>

typedef struct tb_client tb_client_t;

/* `address` is as tb_address_parse takes it. TLS is used if `tls` is set, `ca_pem` is not NULL or
 * the address starts with https://; `ca_pem` replaces the system's roots. A call connects if
 * need be, and ends with UNAVAILABLE if it cannot. On failure returns NULL and fills `err`. */
tb_client_t *tb_client_open(const char *address, bool tls, const char *ca_pem, tb_err_t *err);
/* For a client that uses TLS: the context, to which the caller may add a certificate. Else NULL. */
SSL_CTX *tb_client_tls(const tb_client_t *client);
/* For a child Job: takes over its socket to the server, and does not start gRPC's library. */
tb_client_t *tb_client_adopt(int fd);
/* True once the socket given to tb_client_adopt has closed. Every call then ends with UNAVAILABLE.
 */
bool tb_client_has_lost_socket(const tb_client_t *client);
/* Outside the loop: gives up the open calls and disconnects. For a process that leaves the loop for
 * a while, and so cannot answer the controller's pings. */
void tb_client_hang_up(tb_client_t *client);
void tb_client_close(tb_client_t *client); /* Hangs up first. Accepts NULL. */

/* Starts a call. `handlers` must outlive it. */
tb_rpc_t *tb_client_call(tb_client_t *client, const tb_call_options_t *options,
                         const tb_rpc_handlers_t *handlers, void *ctx);
/* Whether a call that closed so was turned away before the controller looked at it, as happens when
 * a GOAWAY crosses it. Such a call can be repeated at once. */
bool tb_client_was_refused_unseen(grpc_status_code status, tb_str_t detail);
