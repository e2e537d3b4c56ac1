#include "history/chain.h"

#include "json/json.h"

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

/* We write the seal last, so it is found without going through the line. */
static bool find_at_end(tb_str_t line, tb_str_t *seq, tb_str_t *prev) {
    if (!tb_str_take_end(&line, "\"}") || line.len < HASH_LEN)
        return false;
    line.len -= HASH_LEN;
    *prev = (tb_str_t){line.ptr + line.len, HASH_LEN};
    if (!tb_str_take_end(&line, ",\"prev\":\""))
        return false;
    const size_t end = line.len;
    while (line.len > 0 && isdigit((unsigned char)line.ptr[line.len - 1]))
        line.len--;
    *seq = (tb_str_t){line.ptr + line.len, end - line.len};
    return tb_str_take_end(&line, ",\"seq\":");
}

tb_seal_t tb_seal_find(tb_str_t line) {
    tb_str_t seq, prev;
    if (!find_at_end(line, &seq, &prev)) {
        prev = tb_json_member(line, "prev");
        if (prev.len < 2)
            return (tb_seal_t){0};
        prev = (tb_str_t){prev.ptr + 1, prev.len - 2};
        seq = tb_json_member(line, "seq");
    }
    char digits[16];
    tb_str_copy(digits, sizeof digits, seq);
    tb_seal_t seal = {.is_present = true, .seq = strtoull(digits, NULL, 10)};
    if (!tb_str_copy(seal.prev.hex, sizeof seal.prev.hex, prev))
        seal.prev.hex[0] = '\0';
    return seal;
}

void tb_seal_remove(tb_str_t line, tb_buf_t *record) {
    tb_buf_puts(record, "{");
    for (tb_str_t key, value; tb_json_next_member(&line, &key, &value);) {
        if (tb_str_is(key, "seq") || tb_str_is(key, "prev"))
            continue;
        tb_json_put_comma(record);
        tb_buf_printf(record, "\"%.*s\":", TB_FMT(key));
        tb_buf_add(record, value);
    }
    tb_buf_puts(record, "}");
}

bool tb_chain_follow(tb_chain_t *chain, tb_str_t line) {
    const tb_seal_t seal = tb_seal_find(line);
    const bool linked = !seal.is_present || strcmp(seal.prev.hex, chain->hash.hex) == 0;
    *chain = (tb_chain_t){seal.seq ? seal.seq : chain->seq + 1, tb_sha256(line)};
    return linked;
}

void tb_chain_extend(tb_chain_t *chain, tb_str_t record, tb_buf_t *out) {
    const size_t start = out->len;
    tb_buf_add(out, (tb_str_t){record.ptr, record.len - 1});
    tb_buf_printf(out, ",\"seq\":%" PRIu64 ",\"prev\":\"%s\"}", ++chain->seq, chain->hash.hex);
    chain->hash = tb_sha256(tb_str_skip(tb_buf_str(out), start));
    tb_buf_puts(out, "\n");
}
