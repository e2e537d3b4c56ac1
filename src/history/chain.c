#include "history/chain.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define HASH_LEN (sizeof(tb_hash_t) - 1)

tb_chain_t tb_chain_start(void) {
    tb_chain_t chain = {0};
    memset(chain.hash.hex, '0', HASH_LEN);
    return chain;
}

/* Finds the seal at the end of one of our lines. */
static bool find_seal(tb_str_t line, uint64_t *seq, tb_str_t *prev) {
    line = tb_str_trim(line);
    if (!tb_str_take_end(&line, "\"}"))
        return false;
    const char *quote = memrchr(line.ptr, '"', line.len);
    if (!quote)
        return false;
    *prev = tb_str_skip(line, (size_t)(quote + 1 - line.ptr));
    line.len -= prev->len;
    if (!tb_str_take_end(&line, ",\"prev\":\""))
        return false;
    while (line.len > 0 && isdigit((unsigned char)line.ptr[line.len - 1]))
        line.len--;
    *seq = strtoull(line.ptr + line.len, NULL, 10);
    return true;
}

bool tb_chain_follow(tb_chain_t *chain, tb_str_t line) {
    uint64_t seq = chain->seq + 1;
    tb_str_t prev;
    const bool linked = !find_seal(line, &seq, &prev) || tb_str_is(prev, chain->hash.hex);
    *chain = (tb_chain_t){seq, tb_sha256(line)};
    return linked;
}

void tb_chain_extend(tb_chain_t *chain, tb_str_t record, tb_buf_t *out) {
    const size_t start = out->len;
    tb_buf_add(out, (tb_str_t){record.ptr, record.len - 1});
    tb_buf_printf(out, ",\"seq\":%" PRIu64 ",\"prev\":\"%s\"}", ++chain->seq, chain->hash.hex);
    chain->hash = tb_sha256(tb_str_skip(tb_buf_str(out), start));
    tb_buf_puts(out, "\n");
}
