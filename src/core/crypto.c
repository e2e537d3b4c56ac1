/* Allows the deprecated SHA256_Init. The newer SHA256() and EVP functions would load OpenSSL's
 * providers into each process that hashes, and look the algorithm up on each call. */
#define OPENSSL_API_COMPAT 10101

#include "core/crypto.h"

#include "core/log.h"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/sha.h>
#include <sys/random.h>

static void to_hex(char *out, const unsigned char *bytes, size_t len) {
    static const char digits[] = "0123456789abcdef";
    for (size_t i = 0; i < len; i++) {
        *out++ = digits[bytes[i] >> 4];
        *out++ = digits[bytes[i] & 15];
    }
    *out = '\0';
}

static void fill_randomly(void *bytes, size_t len) {
    if (getrandom(bytes, len, 0) != (ssize_t)len)
        tb_die("the kernel gives no random bytes; allow the getrandom system call");
}

uint64_t tb_random_number(void) {
    uint64_t number;
    fill_randomly(&number, sizeof number);
    return number;
}

tb_id_t tb_random_id(void) {
    unsigned char bytes[16];
    fill_randomly(bytes, sizeof bytes);
    tb_id_t id;
    to_hex(id.hex, bytes, sizeof bytes);
    return id;
}

tb_hash_t tb_sha256(tb_str_t bytes) {
    return tb_sha256_joined(&bytes, 1);
}

tb_hash_t tb_sha256_joined(const tb_str_t *parts, size_t count) {
    unsigned char digest[SHA256_DIGEST_LENGTH];
    SHA256_CTX context;
    SHA256_Init(&context);
    for (size_t i = 0; i < count; i++)
        SHA256_Update(&context, parts[i].ptr, parts[i].len);
    SHA256_Final(digest, &context);
    tb_hash_t hash;
    to_hex(hash.hex, digest, sizeof digest);
    return hash;
}

bool tb_secret_eq(tb_str_t a, tb_str_t b) {
    return a.len == b.len && CRYPTO_memcmp(a.ptr, b.ptr, a.len) == 0;
}

void tb_base64_encode(tb_buf_t *out, tb_str_t bytes) {
    unsigned char *room = (unsigned char *)tb_buf_reserve(out, (bytes.len + 2) / 3 * 4 + 1);
    out->len += (size_t)EVP_EncodeBlock(room, (const unsigned char *)bytes.ptr, (int)bytes.len);
}

bool tb_base64_decode(tb_pool_t *pool, tb_str_t text, tb_str_t *bytes) {
    *bytes = TB_STR("");
    text = tb_str_trim(text);
    if (text.len == 0)
        return true;
    unsigned char *room = tb_pool_alloc_raw(pool, text.len / 4 * 3 + 3);
    int len = EVP_DecodeBlock(room, (const unsigned char *)text.ptr, (int)text.len);
    if (len < 3)
        return false;
    /* OpenSSL counts the padding as zero bytes. */
    len -= (text.ptr[text.len - 1] == '=') + (text.ptr[text.len - 2] == '=');
    *bytes = (tb_str_t){(const char *)room, (size_t)len};
    return true;
}

bool tb_base64url_decode(tb_pool_t *pool, tb_str_t text, tb_str_t *bytes) {
    if (!tb_str_is_word(text, "-_") || text.len % 4 == 1)
        return false;
    const size_t len = (text.len + 3) / 4 * 4;
    char *standard = memset(tb_pool_alloc_raw(pool, len + 1), '=', len);
    for (size_t i = 0; i < text.len; i++)
        standard[i] = (char)(text.ptr[i] == '-' ? '+' : text.ptr[i] == '_' ? '/' : text.ptr[i]);
    return tb_base64_decode(pool, (tb_str_t){standard, len}, bytes);
}
