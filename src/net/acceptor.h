/* A listener on the event loop. */
#pragma once

#include "core/address.h"

#include <stdbool.h>
#include <sys/types.h>

/* Where there are clients, a listener keeps this many connections beyond its limit, so that a new
 * one has the time to show its token. */
#define TB_STRANGERS_ROOM 256

typedef struct tb_acceptor tb_acceptor_t;

/* Takes over `fd`, which does not block. */
typedef void tb_accepted_t(void *ctx, int fd);

/* A process that listens keeps its highest descriptors in reserve, where connections may not take
 * them. A new descriptor is always the lowest that is free, so this tells whether others are left.
 */
bool tb_acceptor_is_reserved(int fd);
mode_t tb_acceptor_usual_mode(void); /* All that the umask allows. */
/* `mode` is for a socket's file. On failure returns NULL and fills `err`. */
tb_acceptor_t *tb_acceptor_open(const tb_address_t *address, mode_t mode, tb_accepted_t *accepted,
                                void *ctx, tb_err_t *err);
/* Passes on the connections that wait in the backlog, which closing would reset. Accepts NULL. */
void tb_acceptor_take_waiting(const tb_acceptor_t *acceptor);
void tb_acceptor_close(tb_acceptor_t *acceptor); /* Leaves a socket's file. Accepts NULL. */
