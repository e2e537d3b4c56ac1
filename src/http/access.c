#include "http/access.h"

#include "core/address.h"
#include "http/error.h"
#include "net/token.h"

/* Any of the three will do, since a client may fill one of the others with a placeholder. */
static const tb_client_conf_t *identify(tb_access_t *access, const tb_http_head_t *head,
                                        tb_denial_t *denial) {
    const tb_str_t shown[] = {tb_bearer_token(tb_http_head_get(head, "authorization")),
                              tb_http_head_get(head, "x-api-key"),
                              tb_http_head_get(head, "x-goog-api-key")};
    const tb_client_conf_t *client = NULL;
    for (size_t i = 0; !client && i < TB_COUNT(shown); i++)
        client = tb_access_identify(access, shown[i], denial);
    return client;
}

static bool names_loopback(tb_str_t header) {
    char host[64];
    return tb_str_copy(host, sizeof host, tb_host_of_header(header)) && tb_host_is_loopback(host);
}

static bool names_only_loopback(const tb_http_head_t *head) {
    tb_str_t headers = tb_http_head_headers(head);
    for (tb_header_t header; tb_http_head_next(&headers, &header);)
        if (tb_str_is(header.name, "host") && !names_loopback(header.value))
            return false;
    return true;
}

static bool is_no_web_page(const tb_conf_t *conf, const tb_http_head_t *head,
                           tb_api_error_t *error) {
    if (tb_http_head_get(head, "origin").ptr)
        return tb_http_fail(error, 403,
                            "the request has an Origin header, so a web page may have sent it; "
                            "remove the header, or set grpc.token_file and send the token");
    /* A web page can have its own name resolve to loopback, and then need not send an Origin. */
    if (conf->http.is_loopback && !names_only_loopback(head))
        return tb_http_fail(error, 403,
                            "the request's Host header is not loopback, so a web page may have "
                            "sent it; use localhost or 127.0.0.1 in the base URL, or set "
                            "grpc.token_file and send the token");
    return true;
}

const tb_client_conf_t *tb_http_access_check(tb_access_t *access, const tb_conf_t *conf,
                                             const tb_http_head_t *head, tb_api_error_t *error) {
    tb_denial_t denial = {0};
    const tb_client_conf_t *client = identify(access, head, &denial);
    if (!client && !denial.is_temporary)
        tb_access_count_bad_token(access);
    if (!client && denial.is_temporary)
        (void)tb_http_fail(error, 503, "%s", denial.cause);
    else if (!client && denial.cause)
        (void)tb_http_fail(error, 401, "the token is wrong: %s", denial.cause);
    else if (!client)
        (void)tb_http_fail(error, 401, "the token is missing or wrong; use %s as the API key",
                           tb_access_remedy(access));
    return tb_conf_needs_token(conf) || is_no_web_page(conf, head, error) ? client : NULL;
}
