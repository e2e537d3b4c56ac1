/* Random ids, hashes and base64, from the kernel and OpenSSL. */
#pragma once

#include "core/buf.h"
#include "core/pool.h"

#include <stdint.h>

typedef struct {
    char hex[33];
} tb_id_t;

typedef struct {
    char hex[65];
} tb_hash_t;

tb_id_t tb_random_id(void); /* 128 bits. */
uint64_t tb_random_number(void);
tb_hash_t tb_sha256(tb_str_t bytes);
tb_hash_t tb_sha256_joined(const tb_str_t *parts, size_t count); /* Of one after the other. */
/* Compares in constant time, so that the time does not show where the two differ. */
bool tb_secret_eq(tb_str_t a, tb_str_t b);
void tb_base64_encode(tb_buf_t *out, tb_str_t bytes);
bool tb_base64_decode(tb_pool_t *pool, tb_str_t text, tb_str_t *bytes);
/* The variant for URLs, without padding. */
bool tb_base64url_decode(tb_pool_t *pool, tb_str_t text, tb_str_t *bytes);
