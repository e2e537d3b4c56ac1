/* Stream sockets. Descriptors are close-on-exec, and a failure leaves errno set. */
#pragma once

#include "core/address.h"

/* `path` may be longer than a socket address holds, if its last part is short. */
int tb_socket_connect(const char *path);
/* Replaces a file that is in the way. The socket has mode 0600 and does not block. */
int tb_socket_listen(const char *path);
bool tb_socket_pair(int ends[2]);
/* True if a listener could be bound at `address`, whose socket's directory it makes. */
bool tb_socket_check_free(const tb_address_t *address, tb_err_t *err);
/* Listens at `address`, if it is free; of a host's addresses it takes the first that it can. The
 * socket does not block. On failure returns -1 and fills `err`. */
int tb_socket_serve(const tb_address_t *address, tb_err_t *err);
