/* A seccomp filter for what the sandbox's namespaces do not separate. */
#pragma once

#include "core/err.h"

/* Applies to this process and all that it starts. */
bool tb_filter_load(bool allows_unix_sockets, tb_err_t *err);
