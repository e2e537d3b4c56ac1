/* The one way out of the sandbox. The listener is in the sandbox's network, and this process, which
 * is outside, joins each of its connections to the HTTP API. */
#pragma once

#include "core/address.h"

typedef struct {
    tb_address_t address;
    /* Both are NULL without TLS. With it, the command's side is still plaintext. */
    const char *cert_file, *certified_host;
} tb_forward_target_t;

/* Takes over `listener`, and keeps `target`. Serves for as long as the process lives. */
void tb_forwarder_start(int listener, const tb_forward_target_t *target);
