#include "grpc/controller.h"

#include "conf/pem.h"
#include "conf/value.h"
#include "core/file.h"
#include "core/text_file.h"
#include "grpc/server.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

static bool use_token(tb_controller_t *controller, const char *source, const char *token,
                      tb_err_t *err) {
    if (strlen(token) >= TB_TOKEN_SIZE)
        return tb_fail(err, "%s is longer than a token can be; check its value", source);
    if (!tb_value_check(TB_VALUE_SECRET, source, tb_str(token), err))
        return false;
    snprintf(controller->authorization, sizeof controller->authorization, TB_BEARER "%s", token);
    return true;
}

static bool read_token(tb_controller_t *controller, tb_err_t *err) {
    char token[TB_TOKEN_SIZE];
    if (!tb_file_read_value(controller->token_file, token, sizeof token, err))
        return false;
    if (!*token)
        return tb_fail(err, "%s holds no token; write one word of visible ASCII to it",
                       controller->token_file);
    return use_token(controller, controller->token_file, token, err);
}

/* "tightbeam exec" sets the variable. */
static bool find_token(tb_controller_t *controller, tb_err_t *err) {
    if (controller->token_file)
        return read_token(controller, err);
    const char *token = getenv("TIGHTBEAM_TOKEN");
    return !token || !*token || use_token(controller, "TIGHTBEAM_TOKEN", token, err);
}

/* A token may rotate, as a service account's does. The last one is kept if the file is a pipe, or
 * is being rewritten. */
static void read_token_again(tb_controller_t *controller) {
    struct stat status;
    if (controller->token_file && stat(controller->token_file, &status) == 0 &&
        S_ISREG(status.st_mode))
        (void)read_token(controller, &(tb_err_t){0});
}

static bool load_pem(const tb_controller_t *controller, const char *flag, const char *path,
                     tb_pem_use_t *use, tb_err_t *err) {
    tb_buf_t pem = {0};
    const bool ok = tb_pem_load(tb_client_tls(controller->client), flag, path, use, &pem, err);
    tb_buf_wipe(&pem);
    return ok;
}

static bool load_certificate(const tb_controller_t *controller, tb_err_t *err) {
    return load_pem(controller, "--cert-file", controller->cert_file, tb_pem_use_chain, err) &&
           load_pem(controller, "--key-file", controller->key_file, tb_pem_use_key, err);
}

bool tb_controller_open(tb_controller_t *controller, tb_err_t *err) {
    if (!controller->cert_file != !controller->key_file)
        return tb_fail(err, "--cert-file and --key-file go together; give both, or neither");
    if (!find_token(controller, err))
        return false;
    tb_buf_t pem = {0};
    if (!controller->ca_file || tb_text_file_read(controller->ca_file, TB_PEM_MAX, &pem, err))
        controller->client = tb_client_open(
            controller->address, controller->tls || controller->cert_file, pem.data, err);
    tb_buf_free(&pem);
    if (controller->client && controller->cert_file && !load_certificate(controller, err)) {
        tb_client_close(controller->client);
        controller->client = NULL;
    }
    return controller->client != NULL;
}

tb_rpc_t *tb_controller_call(tb_controller_t *controller, const char *method,
                             const ProtobufCMessage *request, const tb_rpc_handlers_t *handlers,
                             void *ctx) {
    read_token_again(controller);
    const tb_call_options_t options = {
        .method = method,
        .header_name = controller->authorization[0] ? "authorization" : NULL,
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

/* The flags that the user needs after one of the controller's own refusals; NULL for any other
 * status. */
static const char *missing_flags(grpc_status_code status, tb_str_t detail) {
    if (status != GRPC_STATUS_UNAUTHENTICATED)
        return NULL;
    if (tb_str_starts(detail, TB_BAD_TOKEN_TEXT))
        return "--token-file";
    return tb_str_starts(detail, TB_NO_CERTIFICATE_TEXT) ? "--cert-file and --key-file" : NULL;
}

bool tb_controller_refused_caller(grpc_status_code status, tb_str_t detail) {
    return missing_flags(status, detail) != NULL;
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
    else if (tb_controller_refused_caller(status, detail))
        tb_err_set(&err, "%s: %.*s (see %s)", status_name(status), TB_FMT(detail),
                   missing_flags(status, detail));
    else
        tb_err_set(&err, "%s: %.*s", status_name(status), TB_FMT(detail));
    return err;
}
