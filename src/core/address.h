/* Network addresses, as people write them in settings and flags. */
#pragma once

#include "core/err.h"
#include "core/str.h"

typedef struct {
    bool is_unix;
    bool tls;       /* The address starts with https://. */
    tb_str_t place; /* HOST:PORT, or the socket's path. Borrowed from the text. */
} tb_address_t;

/* Accepts HOST:PORT, http://HOST:PORT, https://HOST:PORT and unix:PATH. */
bool tb_address_parse(const char *text, tb_address_t *address, tb_err_t *err);

typedef struct {
    char host[256]; /* Without brackets. */
    char port[6];
} tb_host_port_t;

/* `address` must not be a unix socket. */
tb_host_port_t tb_address_split(const tb_address_t *address);
/* The host in an HTTP header "Host", without its port, and without an IPv6 address's brackets. */
tb_str_t tb_host_of_header(tb_str_t value);
/* True for "localhost" and for a loopback address in numbers, without brackets. Asks no resolver.
 */
bool tb_host_is_loopback(const char *host);
