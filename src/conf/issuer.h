/* The issuer of a cluster's service account tokens, and its public keys. The watch worker fetches
 * them (k8s/issuer.h), and the server checks tokens against them (policy/account_token.h). Like the
 * catalog's structs, these contain no pointers and start zeroed. */
#pragma once

#include "core/clock.h"
#include "core/crypto.h"

#define TB_ISSUER_KEYS_MAX 32
#define TB_KEY_ID_SIZE 128
/* However many tokens name an unknown key, the keys are fetched at most once in this time. */
#define TB_KEY_FETCH_GAP (2 * TB_SECOND)

typedef struct {
    uint32_t len;
    unsigned char bytes[1024]; /* Big-endian. */
} tb_key_number_t;

typedef struct {
    char id[TB_KEY_ID_SIZE];
    char algorithm[8]; /* As a token's header names it: RS256, ES256, ES384 or ES512. */
    union {
        struct {
            tb_key_number_t modulus, exponent;
        } rsa;
        struct {
            tb_key_number_t x, y;
        } point;
    };
} tb_issuer_key_t;

typedef struct {
    char name[1024];    /* A token's `iss`. */
    tb_hash_t revision; /* Changes whenever another member does. */
    uint32_t key_count; /* 0 until they have been fetched. */
    tb_issuer_key_t keys[TB_ISSUER_KEYS_MAX];
} tb_issuer_t;
