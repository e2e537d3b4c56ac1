/* The name of a client (conf/client.h). It is also the name of a directory. */
#pragma once

#include "core/str.h"

/* Where no clients are configured, every caller is this one. */
#define TB_DEFAULT_CLIENT "default"
#define TB_CLIENT_NAME_SIZE 64

/* For a field in which an empty name means "default". */
static inline tb_str_t tb_client_or_default(tb_str_t name) {
    return name.len > 0 ? name : TB_STR(TB_DEFAULT_CLIENT);
}

static inline bool tb_client_name_valid(tb_str_t name) {
    for (size_t i = 0; i < name.len; i++)
        if (name.ptr[i] >= 'A' && name.ptr[i] <= 'Z')
            return false;
    return name.len > 0 && name.len < TB_CLIENT_NAME_SIZE && tb_str_is_word(name, "-");
}
