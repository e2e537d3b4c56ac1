#include "history/tool_name.h"

#include "core/crypto.h"
#include "json/json.h"

#include <string.h>

#define NAME_HASH_LEN 10

void tb_tool_name_put(tb_buf_t *out, tb_str_t name, tb_name_rules_t rules) {
    const bool bad_start =
        rules.starts_with_letter && name.len > 0 && strchr("0123456789-", name.ptr[0]);
    if (name.len > 0 && name.len <= rules.max && !bad_start && tb_str_is_word(name, "_-")) {
        tb_json_put(out, name);
        return;
    }
    /* What can be kept tells the model what the tool is; the hash keeps two such names apart. */
    tb_buf_puts(out, bad_start ? "\"_" : "\"");
    for (size_t i = 0; i < name.len && i < rules.max - bad_start - NAME_HASH_LEN - 1; i++) {
        const tb_str_t byte = {name.ptr + i, 1};
        tb_buf_add(out, tb_str_is_word(byte, "-") ? byte : TB_STR("_"));
    }
    tb_buf_printf(out, "_%.*s\"", NAME_HASH_LEN, tb_sha256(name).hex);
}
