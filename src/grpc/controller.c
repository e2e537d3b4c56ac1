#include "grpc/controller.h"

#include "core/file.h"
#include "core/saved.h"

#include <string.h>

static bool read_token(tb_controller_t *controller, tb_err_t *err) {
    char *token = stpcpy(controller->authorization, TB_BEARER);
    if (!tb_file_read_value(controller->token_file, token, TB_TOKEN_SIZE, err))
        return false;
    return (*token && tb_str_is_visible(tb_str(token))) ||
           tb_fail(err, "%s holds no token; write one word of visible ASCII to it",
                   controller->token_file);
}

bool tb_controller_open(tb_controller_t *controller, tb_err_t *err) {
    if (controller->token_file && !read_token(controller, err))
        return false;
    tb_buf_t pem = {0};
    if (!controller->ca_file || tb_saved_read_text(controller->ca_file, TB_PEM_MAX, &pem, err))
        controller->client = tb_client_open(controller->address, controller->tls, pem.data, err);
    tb_buf_free(&pem);
    return controller->client != NULL;
}

tb_rpc_t *tb_controller_call(const tb_controller_t *controller, const char *method,
                             const ProtobufCMessage *request, const tb_rpc_handlers_t *handlers,
                             void *ctx) {
    const tb_call_options_t options = {
        .method = method,
        .header_name = controller->token_file ? "authorization" : NULL,
        .header_value = controller->authorization,
    };
    tb_rpc_t *rpc = tb_client_call(controller->client, &options, handlers, ctx);
    tb_rpc_send_last(rpc, request);
    return rpc;
}

static const char *status_name(grpc_status_code status) {
#define NAMED(name) [GRPC_STATUS_##name] = #name
    static const char *const names[] = {
        NAMED(OK),
        NAMED(CANCELLED),
        NAMED(UNKNOWN),
        NAMED(INVALID_ARGUMENT),
        NAMED(DEADLINE_EXCEEDED),
        NAMED(NOT_FOUND),
        NAMED(ALREADY_EXISTS),
        NAMED(PERMISSION_DENIED),
        NAMED(RESOURCE_EXHAUSTED),
        NAMED(FAILED_PRECONDITION),
        NAMED(ABORTED),
        NAMED(OUT_OF_RANGE),
        NAMED(UNIMPLEMENTED),
        NAMED(INTERNAL),
        NAMED(UNAVAILABLE),
        NAMED(DATA_LOSS),
        NAMED(UNAUTHENTICATED),
    };
    return names[(size_t)status < TB_COUNT(names) ? status : GRPC_STATUS_UNKNOWN];
}

tb_err_t tb_controller_explain(const tb_controller_t *controller, grpc_status_code status,
                               tb_str_t detail) {
    tb_err_t err;
    if (status == GRPC_STATUS_UNAVAILABLE)
        tb_err_set(&err,
                   "the controller at %s is unavailable (%.*s); start it with \"tightbeam -c "
                   "FILE\", or check --controller and --tls",
                   controller->address, TB_FMT(detail));
    else if (status == GRPC_STATUS_OK)
        tb_err_set(&err, "%s ended the call with no answer; check --controller",
                   controller->address);
    else
        tb_err_set(&err, "%s: %.*s%s", status_name(status), TB_FMT(detail),
                   status == GRPC_STATUS_UNAUTHENTICATED ? " (see --token-file)" : "");
    return err;
}
