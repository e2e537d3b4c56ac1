/* The ways in which a request is cut back after a provider has refused it. conversation/recovery.h
 * says when each is used. */
#pragma once

#include <stdint.h>

/* The numbers are those of the gRPC contract. */
enum {
    /* The Job makes these three, as it writes the request for its provider. */
    TB_STRICT_FORM = 1 << 0,        /* The call ids and the role order that every server takes. */
    TB_SIMPLE_SCHEMAS = 1 << 1,     /* Tools' schemas have only the most common keywords. */
    TB_NO_OPTIONAL_FIELDS = 1 << 2, /* The request has no field of ours that it can do without. */
};
typedef uint32_t tb_cutbacks_t; /* A set of them. */
