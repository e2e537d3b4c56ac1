#include "core/address.h"

#include <arpa/inet.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/un.h>

static bool take_prefix(tb_str_t *text, const char *prefix) {
    if (!tb_str_starts(*text, prefix))
        return false;
    *text = tb_str_skip(*text, strlen(prefix));
    return true;
}

static bool is_host_and_port(tb_str_t text) {
    const char *colon = text.len ? memrchr(text.ptr, ':', text.len) : NULL;
    if (!colon || colon == text.ptr || colon[1] < '1' || colon[1] > '9')
        return false;
    char *end;
    if (strtol(colon + 1, &end, 10) > 65535 || end != text.ptr + text.len)
        return false;
    const tb_str_t host = {text.ptr, (size_t)(colon - text.ptr)};
    if (host.len >= sizeof((tb_host_port_t){0}.host))
        return false;
    if (host.ptr[0] == '[' && colon[-1] == ']')
        return tb_str_is_word((tb_str_t){host.ptr + 1, host.len - 2}, ":.");
    return tb_str_is_word(host, ".-_");
}

bool tb_address_parse(const char *text, tb_address_t *address, tb_err_t *err) {
    tb_str_t rest = tb_str(text);
    if (take_prefix(&rest, "unix://") || take_prefix(&rest, "unix:")) {
        const size_t longest = sizeof((struct sockaddr_un){0}.sun_path) - 1;
        *address = (tb_address_t){.is_unix = true, .place = rest};
        if (rest.len == 0 || rest.len > longest)
            return tb_fail(err, "a socket's path has 1 to %zu bytes, but \"%.*s\" has %zu", longest,
                           TB_FMT(rest), rest.len);
        return true;
    }
    const bool tls = take_prefix(&rest, "https://");
    if (!tls)
        take_prefix(&rest, "http://");
    tb_str_take_end(&rest, "/");
    *address = (tb_address_t){.tls = tls, .place = rest};
    if (!is_host_and_port(rest))
        return tb_fail(err, "\"%s\" is not an address; write HOST:PORT or unix:PATH", text);
    return true;
}

tb_host_port_t tb_address_split(const tb_address_t *address) {
    const tb_str_t place = address->place;
    const size_t colon = (size_t)((const char *)memrchr(place.ptr, ':', place.len) - place.ptr);
    const size_t bracket = place.ptr[0] == '[';
    tb_host_port_t name;
    tb_str_copy(name.host, sizeof name.host, (tb_str_t){place.ptr + bracket, colon - 2 * bracket});
    tb_str_copy(name.port, sizeof name.port, tb_str_skip(place, colon + 1));
    return name;
}

bool tb_host_is_loopback(const char *host) {
    unsigned char v4[4];
    struct in6_addr v6;
    if (inet_pton(AF_INET, host, v4) == 1)
        return v4[0] == IN_LOOPBACKNET;
    if (inet_pton(AF_INET6, host, &v6) == 1)
        return IN6_IS_ADDR_LOOPBACK(&v6) ||
               (IN6_IS_ADDR_V4MAPPED(&v6) && v6.s6_addr[12] == IN_LOOPBACKNET);
    return strcasecmp(host, "localhost") == 0;
}

tb_str_t tb_host_of_header(tb_str_t value) {
    size_t end = value.len;
    while (end > 0 && value.ptr[end - 1] >= '0' && value.ptr[end - 1] <= '9')
        end--;
    if (end > 0 && value.ptr[end - 1] == ':')
        value.len = end - 1;
    if (tb_str_starts(value, "[") && tb_str_take_end(&value, "]"))
        value = tb_str_skip(value, 1);
    return value;
}
