#include "core/list.h"
#include "grpc/standard.h"
#include "grpc/wire.h"

#include <health.pb-c.h>
#include <stdlib.h>

/* Anybody can open a health call, with no token, so their number is limited. */
#define CALLS_MAX 4096

#define STATUS(name) PB__HEALTH_CHECK_RESPONSE__SERVING_STATUS__##name

struct tb_health {
    bool is_serving;
    tb_list_t calls;
    size_t call_count;
};

typedef struct {
    tb_link_t link;
    tb_health_t *health;
    tb_rpc_t *rpc;
    bool is_watch;
    bool asked;
    bool known;                                  /* The service that it asked about is ours. */
    Pb__HealthCheckResponse__ServingStatus told; /* UNKNOWN before the first answer. */
} call_t;

static void call_free(call_t *call) {
    tb_list_remove(&call->link);
    call->health->call_count--;
    free(call);
}

static void refuse(call_t *call, grpc_status_code status, const char *detail) {
    tb_rpc_refuse(call->rpc, status, detail);
    call_free(call);
}

static Pb__HealthCheckResponse current_answer(const call_t *call) {
    Pb__HealthCheckResponse answer = PB__HEALTH_CHECK_RESPONSE__INIT;
    if (!call->known)
        answer.status = STATUS(SERVICE_UNKNOWN);
    else
        answer.status = call->health->is_serving ? STATUS(SERVING) : STATUS(NOT_SERVING);
    return answer;
}

static void tell_if_changed(void *ctx) {
    call_t *call = ctx;
    const Pb__HealthCheckResponse answer = current_answer(call);
    if (!call->asked || answer.status == call->told || tb_rpc_busy(call->rpc))
        return;
    call->told = answer.status;
    tb_rpc_send(call->rpc, &answer.base);
}

static bool read_request(call_t *call, tb_str_t bytes) {
    tb_pool_t *pool = tb_pool_new();
    const Pb__HealthCheckRequest *request =
        tb_wire_unpack(pool, &pb__health_check_request__descriptor, bytes);
    if (request) {
        const tb_str_t service = tb_wire_str(request->service);
        call->known = service.len == 0 || tb_str_is(service, "tightbeam.v1.TightbeamController");
        call->asked = true;
    }
    tb_pool_free(pool);
    return call->asked;
}

static void on_message(void *ctx, tb_str_t bytes) {
    call_t *call = ctx;
    if (call->asked || !read_request(call, bytes)) {
        refuse(call, GRPC_STATUS_INVALID_ARGUMENT, "send one HealthCheckRequest");
    } else if (call->is_watch) {
        tell_if_changed(call);
    } else if (!call->known) {
        refuse(call, GRPC_STATUS_NOT_FOUND,
               "unknown service; ask for \"\" or \"tightbeam.v1.TightbeamController\"");
    } else {
        const Pb__HealthCheckResponse answer = current_answer(call);
        tb_rpc_finish(call->rpc, &answer.base);
        call_free(call);
    }
}

static void on_input_ended(void *ctx) {
    call_t *call = ctx;
    if (!call->asked)
        refuse(call, GRPC_STATUS_INVALID_ARGUMENT, "send one HealthCheckRequest");
}

static void on_closed(void *ctx, grpc_status_code status, tb_str_t detail) {
    (void)status, (void)detail;
    call_free(ctx);
}

static void open_call(tb_health_t *health, tb_rpc_t *rpc, bool is_watch) {
    static const tb_rpc_handlers_t handlers = {
        .message = on_message,
        .input_ended = on_input_ended,
        .writable = tell_if_changed,
        .closed = on_closed,
    };
    /* Watchers get half, so that they cannot crowd out a probe's Check. */
    if (health->call_count >= (is_watch ? CALLS_MAX / 2 : CALLS_MAX)) {
        tb_rpc_refuse(rpc, GRPC_STATUS_RESOURCE_EXHAUSTED,
                      "too many health calls are open; close some");
        return;
    }
    call_t *call = tb_alloc(sizeof *call);
    *call = (call_t){.health = health, .rpc = rpc, .is_watch = is_watch};
    tb_list_append(&health->calls, &call->link);
    health->call_count++;
    tb_server_accept(rpc, &handlers, call);
}

static void open_check(void *ctx, const tb_incoming_t *call) {
    open_call(ctx, call->rpc, false);
}

static void open_watch(void *ctx, const tb_incoming_t *call) {
    open_call(ctx, call->rpc, true);
}

tb_health_t *tb_health_new(tb_server_t *server) {
    static const tb_method_t methods[] = {
        {.path = "/grpc.health.v1.Health/Check", .needs_no_token = true, .open = open_check},
        {.path = "/grpc.health.v1.Health/Watch", .needs_no_token = true, .open = open_watch},
        {0},
    };
    tb_health_t *health = tb_alloc(sizeof *health);
    tb_list_init(&health->calls);
    tb_server_add(server, methods, health);
    return health;
}

void tb_health_set(tb_health_t *health, bool is_serving) {
    health->is_serving = is_serving;
    TB_LIST_EACH (link, &health->calls)
        tell_if_changed(TB_OWNER(link, call_t, link));
}

void tb_health_free(tb_health_t *health) {
    free(health);
}
