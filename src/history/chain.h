/* The hash chain. A line of ours ends in `,"seq":N,"prev":"HASH"}`, so the chain is followed
 * without parsing JSON. The original's lines have neither member, and are hashed all the same. */
#pragma once

#include "core/crypto.h"

#include <stdint.h>

/* The newest line so far. */
typedef struct {
    uint64_t seq;
    tb_hash_t hash;
} tb_chain_t;

tb_chain_t tb_chain_start(void);
/* Moves on to a line that was read. False if it names another line as the one before it. */
bool tb_chain_follow(tb_chain_t *chain, tb_str_t line);
/* Appends `record`, a JSON object, as the next line, with its newline. */
void tb_chain_extend(tb_chain_t *chain, tb_str_t record, tb_buf_t *out);
