#include "net/token.h"

#include <strings.h>

tb_str_t tb_bearer_token(tb_str_t authorization) {
    const tb_str_t scheme = TB_STR("Bearer ");
    if (authorization.len <= scheme.len ||
        strncasecmp(authorization.ptr, scheme.ptr, scheme.len) != 0)
        return TB_STR("");
    return tb_str_trim(tb_str_skip(authorization, scheme.len));
}
