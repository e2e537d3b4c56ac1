#include "grpc/metadata.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#define VALUE_MAX (16 * TB_KIB)
/* Most clients take 8 KiB of trailers. */
#define MESSAGE_MAX (4 * TB_KIB)

static const char *const names[TB_META_COUNT] = {
    [TB_META_PATH] = ":path",
    [TB_META_HTTP_STATUS] = ":status",
    [TB_META_CONTENT_TYPE] = "content-type",
    [TB_META_AUTHORIZATION] = "authorization",
    [TB_META_TURN_ID] = TB_TURN_ID_HEADER,
    [TB_META_CONFIRMED] = TB_CONFIRMED_HEADER,
    [TB_META_STATUS] = "grpc-status",
    [TB_META_MESSAGE] = "grpc-message",
};

/* nghttp2 puts a NUL after it. */
static tb_str_t text_of(nghttp2_rcbuf *buffer) {
    const nghttp2_vec bytes = nghttp2_rcbuf_get_buf(buffer);
    return (tb_str_t){(const char *)bytes.base, bytes.len};
}

void tb_metadata_take(tb_metadata_t *metadata, nghttp2_rcbuf *name, nghttp2_rcbuf *value) {
    const char *wanted = text_of(name).ptr;
    for (size_t i = 0; i < TB_META_COUNT; i++)
        if (!metadata->values[i] && strcmp(wanted, names[i]) == 0 &&
            text_of(value).len <= VALUE_MAX)
            nghttp2_rcbuf_incref(metadata->values[i] = value);
}

tb_str_t tb_metadata_get(const tb_metadata_t *metadata, tb_meta_t which) {
    return metadata->values[which] ? text_of(metadata->values[which]) : TB_STR("");
}

void tb_metadata_clear(tb_metadata_t *metadata) {
    for (size_t i = 0; i < TB_META_COUNT; i++)
        nghttp2_rcbuf_decref(metadata->values[i]);
    *metadata = (tb_metadata_t){0};
}

static void put_decoded(tb_buf_t *out, tb_str_t text) {
    for (size_t i = 0; i < text.len; i++) {
        char byte = text.ptr[i];
        if (byte == '%' && i + 2 < text.len && isxdigit((unsigned char)text.ptr[i + 1]) &&
            isxdigit((unsigned char)text.ptr[i + 2])) {
            byte = (char)strtol((char[]){text.ptr[i + 1], text.ptr[i + 2], '\0'}, NULL, 16);
            i += 2;
        }
        tb_buf_add(out, (tb_str_t){&byte, 1});
    }
}

grpc_status_code tb_metadata_status(const tb_metadata_t *metadata, tb_buf_t *detail) {
    const tb_str_t status = tb_metadata_get(metadata, TB_META_STATUS);
    if (status.len > 0) {
        put_decoded(detail, tb_metadata_get(metadata, TB_META_MESSAGE));
        char *end;
        const unsigned long number = strtoul(status.ptr, &end, 10);
        return *end || number > GRPC_STATUS_UNAUTHENTICATED ? GRPC_STATUS_UNKNOWN
                                                            : (grpc_status_code)number;
    }
    static const char *const passing[] = {"429", "502", "503", "504", NULL};
    const tb_str_t http = tb_metadata_get(metadata, TB_META_HTTP_STATUS);
    tb_buf_printf(detail, "the answer, HTTP %.*s, has no gRPC status", TB_FMT(http));
    return tb_str_is_one_of(http, passing) ? GRPC_STATUS_UNAVAILABLE : GRPC_STATUS_UNKNOWN;
}

nghttp2_nv tb_metadata_pair(const char *name, tb_str_t value) {
    return (nghttp2_nv){(uint8_t *)name, (uint8_t *)value.ptr, strlen(name), value.len,
                        NGHTTP2_NV_FLAG_NONE};
}

static void put_encoded(tb_buf_t *out, tb_str_t text) {
    for (size_t i = 0; i < text.len; i++) {
        const unsigned char byte = (unsigned char)text.ptr[i];
        if (out->len >= MESSAGE_MAX && (byte & 0xC0) != 0x80)
            break;
        /* A value may neither start nor end with a space. */
        const bool is_inner_space =
            byte == ' ' && i > 0 && i + 1 < text.len && out->len + 1 < MESSAGE_MAX;
        if ((byte > ' ' && byte <= '~' && byte != '%') || is_inner_space)
            tb_buf_add(out, (tb_str_t){text.ptr + i, 1});
        else
            tb_buf_printf(out, "%%%02X", byte);
    }
}

size_t tb_metadata_put_status(nghttp2_nv out[2], grpc_status_code status, tb_str_t detail,
                              tb_buf_t *text) {
    tb_buf_printf(text, "%d", (int)status);
    const size_t digits = text->len;
    put_encoded(text, detail);
    out[0] = tb_metadata_pair(names[TB_META_STATUS], (tb_str_t){text->data, digits});
    out[1] = tb_metadata_pair(names[TB_META_MESSAGE], tb_str_skip(tb_buf_str(text), digits));
    return detail.len > 0 ? 2 : 1;
}
