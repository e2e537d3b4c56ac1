#include "grpc/message.h"

#include "grpc/library.h"

#define ZLIB_CONST
#include <zlib.h>

#define INFLATE_STEP (64 * TB_KIB)
#define GZIP_OR_DEFLATE (MAX_WBITS + 32)

grpc_byte_buffer *tb_grpc_message_pack(const ProtobufCMessage *message) {
    grpc_slice slice = grpc_slice_malloc(protobuf_c_message_get_packed_size(message));
    protobuf_c_message_pack(message, GRPC_SLICE_START_PTR(slice));
    grpc_byte_buffer *buffer = grpc_raw_byte_buffer_create(&slice, 1);
    grpc_slice_unref(slice);
    return buffer;
}

static void join(const grpc_slice_buffer *pieces, size_t max, tb_buf_t *out) {
    tb_buf_reserve(out, pieces->length < max ? pieces->length : max);
    for (size_t i = 0; i < pieces->count && out->len <= max; i++)
        tb_buf_add(out, tb_grpc_slice_str(&pieces->slices[i]));
}

static bool inflate_pieces(const grpc_slice_buffer *pieces, size_t max, tb_buf_t *out) {
    z_stream stream = {0};
    int result = inflateInit2(&stream, GZIP_OR_DEFLATE);
    size_t next = 0;
    while (result == Z_OK && out->len <= max) {
        while (stream.avail_in == 0 && next < pieces->count) {
            const tb_str_t piece = tb_grpc_slice_str(&pieces->slices[next++]);
            stream.next_in = (const Bytef *)piece.ptr;
            stream.avail_in = (uInt)piece.len;
        }
        stream.next_out = (Bytef *)tb_buf_reserve(out, INFLATE_STEP);
        stream.avail_out = INFLATE_STEP;
        result = inflate(&stream, Z_NO_FLUSH);
        out->len += INFLATE_STEP - stream.avail_out;
    }
    const bool is_whole = result == Z_STREAM_END && stream.total_in == pieces->length;
    inflateEnd(&stream);
    return is_whole || out->len > max;
}

bool tb_grpc_message_read(grpc_byte_buffer *buffer, size_t max, tb_buf_t *out) {
    bool ok = true;
    if (buffer->data.raw.compression == GRPC_COMPRESS_NONE)
        join(&buffer->data.raw.slice_buffer, max, out);
    else
        ok = inflate_pieces(&buffer->data.raw.slice_buffer, max, out);
    grpc_byte_buffer_destroy(buffer);
    return ok;
}
