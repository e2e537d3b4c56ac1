#include "support/api_request.h"

tb_str_t tb_test_json(const tb_test_t *test, const char *text) {
    const size_t len = strlen(text);
    char *json = memcpy(tb_pool_alloc(test->pool, len + 1), text, len + 1);
    for (char *quote = strchr(json, '\''); quote; quote = strchr(quote, '\''))
        *quote = '"';
    return (tb_str_t){json, len};
}

tb_api_request_t tb_test_request(const tb_test_t *test, tb_endpoint_t endpoint,
                                 const char *members) {
    const tb_str_t body = tb_pool_printf(test->pool, "{'model':'m',%s}", members);
    tb_api_request_t request;
    tb_api_error_t error;
    if (!tb_api_request_read(test->pool, endpoint, tb_test_json(test, body.ptr), &request, &error))
        fail_msg("%s: %s", body.ptr, error.cause.text);
    return request;
}
