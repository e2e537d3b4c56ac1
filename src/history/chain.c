#include "history/chain.h"

#include "json/json.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#define HASH_LEN (sizeof(tb_hash_t) - 1)

tb_chain_t tb_chain_start(void) {
    tb_chain_t chain = {0};
    memset(chain.hash.hex, '0', HASH_LEN);
    return chain;
}

/* We write the link last, so it is usually found without parsing the line. */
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

/* `seq` and `prev` are the members' digits and letters, without quotes. */
static tb_chain_link_t make_link(tb_str_t seq, tb_str_t prev) {
    char digits[16];
    tb_str_copy(digits, sizeof digits, seq);
    tb_chain_link_t link = {.is_present = true, .seq = strtoull(digits, NULL, 10)};
    if (!tb_str_copy(link.prev.hex, sizeof link.prev.hex, prev))
        link.prev.hex[0] = '\0';
    return link;
}

tb_chain_link_t tb_chain_link_find(tb_str_t line) {
    tb_str_t seq, prev;
    if (find_at_end(line, &seq, &prev))
        return make_link(seq, prev);
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read_stored(pool, line, 1, &(tb_err_t){0});
    prev = tb_json_get_span(root, "prev");
    tb_chain_link_t link = {0};
    if (prev.len >= 2)
        link = make_link(tb_json_get_span(root, "seq"), (tb_str_t){prev.ptr + 1, prev.len - 2});
    tb_pool_free(pool);
    return link;
}

void tb_chain_link_remove(tb_str_t line, tb_buf_t *record) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read_stored(pool, line, 1, &(tb_err_t){0});
    TB_JSON_DOCUMENT (record)
        TB_JSON_EACH_MEMBER (member, root)
            if (!tb_str_is(member->key, "seq") && !tb_str_is(member->key, "prev"))
                tb_json_add_member(record, member);
    tb_pool_free(pool);
}

bool tb_chain_follow(tb_chain_t *chain, tb_str_t line) {
    const tb_chain_link_t link = tb_chain_link_find(line);
    const bool linked = !link.is_present || strcmp(link.prev.hex, chain->hash.hex) == 0;
    *chain = (tb_chain_t){link.seq ? link.seq : chain->seq + 1, tb_sha256(line)};
    return linked;
}

void tb_chain_extend(tb_chain_t *chain, tb_str_t record, tb_buf_t *out) {
    const size_t start = out->len;
    tb_buf_add(out, (tb_str_t){record.ptr, record.len - 1});
    tb_json_add_uint(out, "seq", ++chain->seq);
    tb_json_add_cstring(out, "prev", chain->hash.hex);
    tb_json_close_object(out);
    chain->hash = tb_sha256(tb_str_skip(tb_buf_str(out), start));
    tb_buf_puts(out, "\n");
}
