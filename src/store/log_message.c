#include "store/log_message.h"

#include "core/log.h"

/* The server parses what agents send, so the names that it gives are checked again here. */
tb_log_request_t tb_log_request_read(const tb_ipc_msg_t *msg) {
    tb_log_request_t request;
    memcpy(&request, msg->body.ptr, sizeof request);
    request.chain.hash.hex[sizeof request.chain.hash.hex - 1] = '\0';
    request.gives_back = msg->body.ptr[offsetof(tb_log_request_t, gives_back)] != 0;
    if (!tb_log_name_valid((tb_str_t){request.name, strnlen(request.name, sizeof request.name)}))
        tb_die("the server named a conversation that cannot exist");
    return request;
}
