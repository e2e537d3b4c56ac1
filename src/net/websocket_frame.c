#include "net/websocket_frame.h"

#define FINAL 0x80
#define RESERVED 0x70
#define OPCODE 0x0f
#define MASKED 0x80
#define SHORT_MAX 125 /* A longer length follows in two bytes, or in eight. */
#define IN_TWO 126
#define IN_EIGHT 127

static void put_number(tb_buf_t *out, uint64_t number, size_t size) {
    char *bytes = tb_buf_reserve(out, size);
    for (size_t i = size; i-- > 0; number >>= 8)
        bytes[i] = (char)number;
    out->len += size;
}

void tb_ws_put(tb_buf_t *out, tb_ws_opcode_t opcode, tb_str_t payload, uint32_t mask) {
    const size_t extra = payload.len <= SHORT_MAX ? 0 : payload.len <= UINT16_MAX ? 2 : 8;
    put_number(out, FINAL | opcode, 1);
    put_number(out, MASKED | (extra == 0 ? payload.len : extra == 2 ? IN_TWO : IN_EIGHT), 1);
    put_number(out, payload.len, extra);
    put_number(out, mask, sizeof mask);
    tb_buf_add(out, payload);
    char *bytes = out->data + out->len - payload.len;
    const char *key = bytes - sizeof mask;
    for (size_t i = 0; i < payload.len; i++)
        bytes[i] = (char)(bytes[i] ^ key[i % sizeof mask]);
}

static bool is_in_order(const tb_ws_reader_t *reader, unsigned first, uint64_t len) {
    const unsigned opcode = first & OPCODE;
    if (opcode >= TB_WS_CLOSE)
        return opcode <= TB_WS_PONG && first & FINAL && len <= SHORT_MAX;
    return opcode <= TB_WS_BINARY && (opcode == TB_WS_CONTINUATION) == (reader->opcode != 0) &&
           len <= TB_WEBSOCKET_MESSAGE_MAX - reader->fragments.len;
}

static tb_ws_result_t take_frame(const tb_ws_reader_t *reader, tb_str_t *input, unsigned *first,
                                 tb_str_t *payload) {
    const uint8_t *bytes = (const uint8_t *)input->ptr;
    if (input->len < 2)
        return TB_WS_NEEDS_MORE;
    if (bytes[0] & RESERVED || bytes[1] & MASKED)
        return TB_WS_MALFORMED;
    const size_t head = 2 + (bytes[1] == IN_TWO ? 2 : bytes[1] == IN_EIGHT ? 8 : 0);
    if (input->len < head)
        return TB_WS_NEEDS_MORE;
    uint64_t len = head == 2 ? bytes[1] : 0;
    for (size_t i = 2; i < head; i++)
        len = len << 8 | bytes[i];
    if (!is_in_order(reader, *first = bytes[0], len))
        return TB_WS_MALFORMED;
    if (input->len - head < len)
        return TB_WS_NEEDS_MORE;
    *payload = (tb_str_t){input->ptr + head, (size_t)len};
    *input = tb_str_skip(*input, head + payload->len);
    return TB_WS_MESSAGE;
}

tb_ws_result_t tb_ws_next(tb_ws_reader_t *reader, tb_str_t *input, tb_ws_opcode_t *opcode,
                          tb_str_t *payload) {
    if (reader->opcode == 0)
        tb_buf_free(&reader->fragments);
    for (unsigned first = 0;;) {
        const tb_ws_result_t result = take_frame(reader, input, &first, payload);
        *opcode = (tb_ws_opcode_t)(first & OPCODE);
        if (result != TB_WS_MESSAGE || (first & FINAL && *opcode != TB_WS_CONTINUATION))
            return result;
        if (*opcode != TB_WS_CONTINUATION)
            reader->opcode = *opcode;
        tb_buf_add(&reader->fragments, *payload);
        if (first & FINAL) {
            *opcode = reader->opcode;
            *payload = tb_buf_str(&reader->fragments);
            reader->opcode = 0;
            return TB_WS_MESSAGE;
        }
    }
}
