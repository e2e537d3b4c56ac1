/* Stream sockets. Descriptors are close-on-exec, and a failure leaves errno set. */
#pragma once

#include "core/address.h"

/* Connects to a unix socket. `path` may be longer than a socket address allows, if its last part is
 * short. */
int tb_socket_connect_unix(const char *path);
/* The same, from a socket with a random abstract name of the greatest length. */
int tb_socket_connect_unix_named(const char *path);
/* Listens on a unix socket, and replaces any file at `path`. The socket has mode 0600 and is
 * non-blocking. */
int tb_socket_listen_unix(const char *path);
bool tb_socket_pair(int ends[2]);
/* True while TCP has sent or queued bytes that the peer has not acknowledged. Those bytes are lost
 * if we close the socket and the peer then sends anything. */
/* The peer's IP address as text, without the port. It is "(local)" for a unix socket. */
void tb_socket_peer_host(int fd, char *out, size_t size);
bool tb_socket_is_sending(int fd);
/* Listens at `address`, unless it is in use. A host name may give up to `max` sockets. For a unix
 * socket, the directory is created. 0.0.0.0 and [::] each stand for both IPv4 and IPv6. The sockets
 * are non-blocking. Returns how many there are; on failure returns 0 and fills `err`. */
size_t tb_socket_listen_all(const tb_address_t *address, int *fds, size_t max, tb_err_t *err);
/* The same, with one socket. Returns its descriptor, or -1. */
int tb_socket_listen_one(const tb_address_t *address, tb_err_t *err);
/* Removes a socket's file, unless something listens on it. */
void tb_socket_remove_dead(tb_str_t path);
