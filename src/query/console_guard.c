#include "query/console_guard.h"

#include "core/address.h"

#include <arpa/inet.h>

static bool is_ip_address(const char *host) {
    struct in6_addr address;
    return inet_pton(AF_INET, host, &address) == 1 || inet_pton(AF_INET6, host, &address) == 1;
}

static bool is_listeners_name(tb_str_t host, const char *listen) {
    tb_address_t address;
    return tb_address_parse(listen, &address, &(tb_err_t){0}) && !address.is_unix &&
           tb_str_eq_any_case(host, tb_str(tb_address_split(&address).host));
}

/* The port is not compared, since a tunnel's differs. */
const char *tb_console_check_host(const tb_httpd_request_t *request, const char *listen) {
    const tb_str_t host = tb_host_of_header(tb_httpd_header(request, "Host"));
    char text[INET6_ADDRSTRLEN];
    if ((tb_str_copy(text, sizeof text, host) && is_ip_address(text)) ||
        tb_str_eq_any_case(host, TB_STR("localhost")) || is_listeners_name(host, listen))
        return NULL;
    return "the Host header names another site; open the console by localhost, by its IP address, "
           "or by the name in console.listen";
}

/* A proxy in front may speak TLS. */
static bool is_origin_of(tb_str_t origin, tb_str_t host) {
    tb_str_t scheme;
    return tb_str_take_until(&origin, ':', &scheme) &&
           (tb_str_is(scheme, "http") || tb_str_is(scheme, "https")) &&
           tb_str_starts(origin, "//") && tb_str_eq_any_case(tb_str_skip(origin, 2), host);
}

/* "same-site" is not enough: that is any port of this host, where an agent may serve a page. */
const char *tb_console_check_origin(const tb_httpd_request_t *request) {
    const tb_str_t origin = tb_httpd_header(request, "Origin");
    const tb_str_t site = tb_httpd_header(request, "Sec-Fetch-Site");
    if ((!origin.ptr || is_origin_of(origin, tb_httpd_header(request, "Host"))) &&
        (!site.ptr || tb_str_is(site, "same-origin") || tb_str_is(site, "none")))
        return NULL;
    return "another site's page sent this request; use the console's own page, or send no Origin "
           "and no Sec-Fetch-Site header";
}
