/* The .proto files of the services that we serve, as protoc described them at build time. */
#pragma once

#include "core/pool.h"

/* These give a file's encoded FileDescriptorProto, or nothing if there is no such file. No file
 * imports another. Results lie in `pool`. */
tb_str_t tb_schema_file_named(tb_pool_t *pool, tb_str_t name);
/* `symbol` is the full name of a service, method, message, field, oneof, enum or enum value. */
tb_str_t tb_schema_file_with(tb_pool_t *pool, tb_str_t symbol);

/* Gives the services' full names, and returns how many there are. */
size_t tb_schema_services(tb_pool_t *pool, tb_str_t **names);
