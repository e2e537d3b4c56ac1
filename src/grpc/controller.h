/* A controller as our own agents reach it: --controller, and the flags that go with it. */
#pragma once

#include "conf/conf.h"
#include "grpc/client.h"

#define TB_BEARER "Bearer "

typedef struct {
    /* As they were typed. The files may be NULL. */
    const char *address, *token_file, *ca_file, *cert_file, *key_file;
    bool tls;

    tb_client_t *client; /* The caller closes it. */
    char authorization[sizeof TB_BEARER + TB_TOKEN_SIZE];
} tb_controller_t;

/* Reads the files and opens `client`. */
bool tb_controller_open(tb_controller_t *controller, tb_err_t *err);
/* Starts a call, with the token that its file has now, and sends its one request. `method` is a
 * static string. */
tb_rpc_t *tb_controller_call(tb_controller_t *controller, const char *method,
                             const ProtobufCMessage *request, const tb_rpc_handlers_t *handlers,
                             void *ctx);
/* Whether the controller itself, and not a proxy before it, has refused the token or the lack of a
 * client certificate. Trying again cannot help then. */
bool tb_controller_refused_caller(grpc_status_code status, tb_str_t detail);
/* Explains to a person why a call closed before its answer was complete. */
tb_err_t tb_controller_explain(const tb_controller_t *controller, grpc_status_code status,
                               tb_str_t detail);
