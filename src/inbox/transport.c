#include "inbox/transport.h"

tb_buf_t *tb_inbox_transport_begin(tb_inbox_transport_t *transport, const char *type,
                                   const tb_id_t *epoch, uint64_t number) {
    tb_buf_t *out = &transport->draft;
    tb_json_open_document(out);
    tb_json_add_cstring(out, "type", type);
    tb_json_add_cstring(out, "epoch", epoch->hex);
    tb_json_add_uint(out, "number", number);
    return out;
}

void tb_inbox_transport_send(tb_inbox_transport_t *transport, tb_replica_address_t to) {
    tb_json_close_object(&transport->draft);
    const bool can_send = transport->own != TB_NO_REPLICA && to != TB_NO_REPLICA;
    if (can_send && to != transport->own)
        transport->send(to, tb_buf_str(&transport->draft));
    if (can_send && (to == transport->own || to == TB_ALL_OTHER_REPLICAS)) {
        tb_buf_add(&transport->to_self, TB_BYTES_OF(transport->draft.len));
        tb_buf_add(&transport->to_self, tb_buf_str(&transport->draft));
        tb_host_wake_soon(transport->host);
    }
    tb_buf_free(&transport->draft);
}

void tb_inbox_transport_receive_own(tb_inbox_transport_t *transport,
                                    void (*receive)(void *ctx, tb_replica_address_t from,
                                                    tb_str_t json),
                                    void *ctx) {
    while (transport->to_self.len > 0) {
        tb_buf_t batch = transport->to_self;
        transport->to_self = (tb_buf_t){0};
        for (size_t at = 0, len; at < batch.len; at += sizeof len + len) {
            memcpy(&len, batch.data + at, sizeof len);
            receive(ctx, transport->own, (tb_str_t){batch.data + at + sizeof len, len});
        }
        tb_buf_free(&batch);
    }
}

void tb_inbox_transport_set_address(tb_inbox_transport_t *transport, tb_replica_address_t own) {
    transport->own = own;
    tb_buf_free(&transport->to_self);
}
