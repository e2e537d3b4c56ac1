/* The hash chain, which shows whether a log was changed after it was written. Each line that we
 * write ends with its chain link: `seq`, its number in the chain, and `prev`, the SHA-256 of the
 * line before it. The original's lines have no link, but the next line's `prev` covers them too. */
#pragma once

#include "core/crypto.h"

#include <stdint.h>

/* The end of a chain: the number and the hash of its newest line. */
typedef struct {
    uint64_t seq;
    tb_hash_t hash;
} tb_chain_t;

typedef struct {
    bool is_present;
    uint64_t seq; /* 0 if it is not given. */
    tb_hash_t prev;
} tb_chain_link_t;

/* Also works on a damaged line that is not JSON, if its end is intact. */
tb_chain_link_t tb_chain_link_find(tb_str_t line);
/* Appends `line`, which must be a JSON object, to `record` without its `seq` and `prev`. */
void tb_chain_link_remove(tb_str_t line, tb_buf_t *record);

tb_chain_t tb_chain_start(void);
/* Advances the chain by a line that was read. False if the line's `prev` names some other line. */
bool tb_chain_follow(tb_chain_t *chain, tb_str_t line);
/* Appends `record`, a JSON object, as the next line, with its newline. */
void tb_chain_extend(tb_chain_t *chain, tb_str_t record, tb_buf_t *out);
