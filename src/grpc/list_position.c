#include "grpc/list_position.h"

#include "core/crypto.h"

/* The query worker's form, "TIME-NUMBER", is filled up with spaces, so its length tells nothing. */
typedef struct {
    char tag[32];
    char text[48];
} sealed_t;

static tb_hash_t keyed_hash(tb_str_t bytes) {
    static tb_id_t key;
    if (!key.hex[0])
        key = tb_random_id();
    return tb_sha256_joined((tb_str_t[]){TB_BYTES_OF(key), bytes}, 2);
}

/* Hides the text, or brings it back. Each hex digit has four random bits, so a byte takes two. */
static void toggle_mask(sealed_t *sealed) {
    const tb_hash_t first = keyed_hash(TB_BYTES_OF(sealed->tag));
    const tb_hash_t masks[] = {first, keyed_hash(TB_BYTES_OF(first))};
    for (size_t i = 0; i < sizeof sealed->text; i++)
        for (size_t half = 0; half < TB_COUNT(masks); half++) {
            const char digit = masks[half].hex[i];
            const int bits = digit <= '9' ? digit - '0' : digit - 'a' + 10;
            sealed->text[i] = (char)(sealed->text[i] ^ (bits << (4 * half)));
        }
}

tb_str_t tb_list_position_seal(tb_pool_t *pool, tb_str_t position) {
    sealed_t sealed;
    if (position.len == 0 || position.len > sizeof sealed.text)
        return TB_STR("");
    memset(sealed.text, ' ', sizeof sealed.text);
    memcpy(sealed.text, position.ptr, position.len);
    const tb_hash_t tag = keyed_hash(TB_BYTES_OF(sealed.text));
    memcpy(sealed.tag, tag.hex, sizeof sealed.tag);
    toggle_mask(&sealed);
    tb_buf_t text = {0};
    tb_base64_encode(&text, TB_BYTES_OF(sealed));
    const tb_str_t copy = tb_pool_copy(pool, tb_buf_str(&text));
    tb_buf_free(&text);
    return copy;
}

bool tb_list_position_open(tb_pool_t *pool, tb_str_t sealed, tb_str_t *position) {
    tb_str_t bytes;
    sealed_t *opened = TB_NEW(pool, sealed_t, 1);
    if (!tb_base64_decode(pool, sealed, &bytes) || bytes.len != sizeof *opened)
        return false;
    memcpy(opened, bytes.ptr, bytes.len);
    toggle_mask(opened);
    *position = tb_str_trim(TB_BYTES_OF(opened->text));
    const tb_hash_t tag = keyed_hash(TB_BYTES_OF(opened->text));
    return tb_secret_eq((tb_str_t){tag.hex, sizeof opened->tag}, TB_BYTES_OF(opened->tag));
}
