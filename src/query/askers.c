#include "query/askers.h"

#include "process/ipc.h"

#include <stdlib.h>

typedef struct {
    tb_link_t link;
    tb_asker_t asker;
    tb_ipc_t *ipc;
    tb_list_t requests;
} peer_t;

typedef struct {
    tb_link_t link;
    peer_t *peer;
    uint64_t id;
} request_t;

static tb_list_t peers = {{&peers.ends, &peers.ends}};

static void free_request(request_t *request) {
    tb_list_remove(&request->link);
    free(request);
}

static void send_reply(void *ctx, tb_query_status_t status, tb_str_t text) {
    request_t *request = ctx;
    char *body =
        tb_ipc_batch_add(request->peer->ipc, TB_IPC_QUERY_REPLY, request->id, 1 + text.len);
    body[0] = (char)status;
    if (text.len > 0)
        memcpy(body + 1, text.ptr, text.len);
    tb_ipc_batch_send(request->peer->ipc);
    free_request(request);
}

static void on_query(void *ctx, const tb_ipc_msg_t *msg) {
    peer_t *peer = ctx;
    request_t *request = tb_alloc(sizeof *request);
    *request = (request_t){.peer = peer, .id = msg->id};
    tb_list_append(&peer->requests, &request->link);
    tb_query_start(peer->asker, msg->body, send_reply, request);
}

static void close_peer(void *ctx, const char *broken_rule) {
    peer_t *peer = ctx;
    if (broken_rule && peer->asker == TB_ASKER_SERVER)
        tb_die("the link to the server worker broke: %s", broken_rule);
    TB_LIST_EACH (link, &peer->requests) {
        request_t *request = TB_OWNER(link, request_t, link);
        tb_query_abandon(request);
        free_request(request);
    }
    tb_list_remove(&peer->link);
    tb_ipc_close(peer->ipc);
    free(peer);
}

void tb_askers_add(tb_asker_t asker, int fd) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_QUERY] = {on_query, 1, TB_QUERY_REQUEST_MAX},
    };
    peer_t *peer = tb_alloc(sizeof *peer);
    *peer = (peer_t){.asker = asker, .ipc = tb_ipc_open(fd, routes, close_peer, peer)};
    tb_ipc_pace_requests(peer->ipc);
    tb_list_init(&peer->requests);
    tb_list_append(&peers, &peer->link);
}

void tb_askers_close_all(void) {
    TB_LIST_EACH (link, &peers)
        close_peer(TB_OWNER(link, peer_t, link), NULL);
}
