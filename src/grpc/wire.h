/* Converts between the contract's protobuf messages and our own types. Results lie in `pool` and
 * borrow the strings of what they were made from. Nothing is checked here but the encoding. */
#pragma once

#include "history/turn.h"

#include <tightbeam.pb-c.h>

#define TB_METHOD(name) "/tightbeam.v1.TightbeamController/" name

/* The build declares every string field as bytes; see auto/proto.sed. */
static inline ProtobufCBinaryData tb_wire_bytes(tb_str_t str) {
    return (ProtobufCBinaryData){str.len, (uint8_t *)(str.len ? str.ptr : "")};
}

static inline tb_str_t tb_wire_str(ProtobufCBinaryData bytes) {
    return bytes.len ? (tb_str_t){(const char *)bytes.data, bytes.len} : TB_STR("");
}

/* A message with no field set. */
static inline void *tb_wire_new(tb_pool_t *pool, const ProtobufCMessageDescriptor *type) {
    void *message = tb_pool_alloc_raw(pool, type->sizeof_message);
    protobuf_c_message_init(type, message);
    return message;
}

/* Copies all that it needs of `bytes` into `pool`. NULL if they are not such a message; or,
 * with errno set to E2BIG, if they would take more than twice their size and this margin. */
#define TB_UNPACKED_MARGIN (64 * TB_MIB)
void *tb_wire_unpack(tb_pool_t *pool, const ProtobufCMessageDescriptor *type, tb_str_t bytes);

Pb__ContentBlock **tb_wire_from_blocks(tb_pool_t *pool, const tb_message_t *msg, size_t *count);
tb_block_t *tb_wire_to_blocks(tb_pool_t *pool, Pb__ContentBlock **in, size_t count);

Pb__JobProfile *tb_wire_from_profile(tb_pool_t *pool, const tb_job_profile_t *profile);
void tb_wire_to_profile(const Pb__JobProfile *in, tb_job_profile_t *profile); /* Accepts NULL. */

const ProtobufCMessage *tb_wire_from_request(tb_pool_t *pool, const tb_request_t *request);
const ProtobufCMessage *tb_wire_from_assignment(tb_pool_t *pool, const tb_assignment_t *assignment);
/* A TurnResultChunk. A TurnEvent is encoded alike and only has fewer cases, so this serves for
 * both.
 */
const ProtobufCMessage *tb_wire_from_event(tb_pool_t *pool, const tb_event_t *event);

/* These unpack `bytes`, and borrow nothing. */
bool tb_wire_to_request(tb_pool_t *pool, tb_str_t bytes, tb_request_t *request);
bool tb_wire_to_assignment(tb_pool_t *pool, tb_str_t bytes, tb_assignment_t *assignment);
bool tb_wire_to_event(tb_pool_t *pool, tb_str_t bytes, tb_event_t *event); /* From a TurnEvent. */
/* From a TurnResultChunk. */
bool tb_wire_to_result(tb_pool_t *pool, tb_str_t bytes, tb_event_t *event);
