/* Binds the server's address, with TLS if it is configured. */
#pragma once

#include "core/conf.h"

#include <grpc/grpc.h>

bool tb_listener_bind(grpc_server *server, const tb_conf_t *conf, tb_err_t *err);
/* Reads the certificate and its key, for the connections that come from now on. */
bool tb_listener_read_certificate(const tb_conf_t *conf, tb_err_t *err);
