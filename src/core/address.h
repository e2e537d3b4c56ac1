/* Addresses of the gRPC service, as people write them. */
#pragma once

#include "core/err.h"
#include "core/str.h"

typedef struct {
    bool is_unix;
    bool tls;       /* It was written with https://. */
    tb_str_t place; /* HOST:PORT, or the socket's path. Borrowed from the text. */
} tb_address_t;

/* Takes HOST:PORT, the same after http:// or https://, or unix:PATH. */
bool tb_address_parse(const char *text, tb_address_t *address, tb_err_t *err);

typedef struct {
    char host[256]; /* Without brackets. */
    char port[6];
} tb_host_port_t;

tb_host_port_t tb_address_split(const tb_address_t *address); /* Of one that is not a socket's. */
