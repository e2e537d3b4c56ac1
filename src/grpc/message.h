/* Converts between messages and the library's byte buffers.
 *
 * The library agrees on compression with the peer, but zlib is called from here: the library would
 * inflate a message whole before it checked the length, so a few megabytes from anybody could take
 * gigabytes. */
#pragma once

#include "core/buf.h"

#include <grpc/byte_buffer.h>
#include <protobuf-c/protobuf-c.h>

TB_NOT_NULL grpc_byte_buffer *tb_grpc_message_pack(const ProtobufCMessage *message);
/* Appends the message's bytes to `out`, and stops soon after there are more than `max`. Destroys
 * `buffer`. False if the message is compressed and cannot be inflated. */
bool tb_grpc_message_read(grpc_byte_buffer *buffer, size_t max, tb_buf_t *out);
