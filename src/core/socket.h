/* Stream sockets. Descriptors are close-on-exec, and a failure leaves errno set. */
#pragma once

#include "core/address.h"

/* `path` may be longer than a socket address holds, if its last part is short. */
int tb_socket_connect(const char *path);
/* Replaces a file that is in the way. The socket has mode 0600 and does not block. */
int tb_socket_listen(const char *path);
bool tb_socket_pair(int ends[2]);
/* True while TCP holds bytes that the peer's machine has not acknowledged. They are lost if the
 * socket is closed and the peer then sends anything. */
bool tb_socket_is_sending(int fd);
/* Listens at `address`, if it is free: at up to `max` of a host's addresses, or at a socket, whose
 * directory it makes. Either wildcard stands for both IPv4 and IPv6. The sockets do not block.
 * Returns their count; on failure that is 0, and it fills `err`. */
size_t tb_socket_serve_all(const tb_address_t *address, int *fds, size_t max, tb_err_t *err);
int tb_socket_serve(const tb_address_t *address, tb_err_t *err); /* At the first only; or -1. */
/* Removes a socket's file, unless something listens on it. */
void tb_socket_remove_dead(tb_str_t path);
