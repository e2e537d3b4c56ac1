/* The hash chain. Each line of ours has a seal: its `seq`, and as `prev` the hash of the line
 * before. The original's lines have none, and are hashed all the same. */
#pragma once

#include "core/crypto.h"

#include <stdint.h>

/* The newest line so far. */
typedef struct {
    uint64_t seq;
    tb_hash_t hash;
} tb_chain_t;

typedef struct {
    bool is_present;
    uint64_t seq; /* 0 if it is not given. */
    tb_hash_t prev;
} tb_chain_link_t;

tb_chain_link_t tb_chain_link_find(tb_str_t line);          /* The line need not be JSON. */
void tb_chain_link_remove(tb_str_t line, tb_buf_t *record); /* Here it must be an object. */

tb_chain_t tb_chain_start(void);
/* Moves on to a line that was read. False if it names another line as the one before it. */
bool tb_chain_follow(tb_chain_t *chain, tb_str_t line);
/* Appends `record`, a JSON object, as the next line, with its newline. */
void tb_chain_extend(tb_chain_t *chain, tb_str_t record, tb_buf_t *out);
