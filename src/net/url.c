#include "net/url.h"

#include <curl/curl.h>
#include <string.h>
#include <strings.h>

static tb_str_t get_part(tb_pool_t *pool, CURLU *parsed, CURLUPart which) {
    char *part = NULL;
    curl_url_get(parsed, which, &part, 0);
    const tb_str_t copy = tb_pool_copy(pool, tb_str(part));
    curl_free(part);
    return copy;
}

static bool split(tb_pool_t *pool, CURLU *parsed, const char *text, tb_url_t *url, tb_err_t *err) {
    CURLUcode code = curl_url_set(parsed, CURLUPART_URL, text, CURLU_DISALLOW_USER);
    /* curl recognizes a percent-escaped IP address only on a second parse, which a request does.
     * Parse twice here too, so that we check the host that the request will use. */
    if (code == CURLUE_OK)
        code = curl_url_set(parsed, CURLUPART_URL, get_part(pool, parsed, CURLUPART_URL).ptr,
                            CURLU_DISALLOW_USER);
    if (code == CURLUE_USER_NOT_ALLOWED)
        return tb_fail(err, "a URL with a user name or password");
    const tb_str_t scheme = get_part(pool, parsed, CURLUPART_SCHEME);
    if (code != CURLUE_OK || !(tb_str_is(scheme, "http") || tb_str_is(scheme, "https")))
        return tb_fail(err, "not an http:// or https:// URL");
    const tb_str_t port = get_part(pool, parsed, CURLUPART_PORT);
    url->host = get_part(pool, parsed, CURLUPART_HOST);
    url->origin = tb_pool_printf(pool, "%s://%s%s%s", scheme.ptr, url->host.ptr,
                                 port.len ? ":" : "", port.ptr);
    url->path = get_part(pool, parsed, CURLUPART_PATH);
    while (url->path.len > 0 && url->path.ptr[url->path.len - 1] == '/')
        url->path.len--;
    url->query = get_part(pool, parsed, CURLUPART_QUERY);
    return true;
}

bool tb_url_parse(tb_pool_t *pool, const char *text, tb_url_t *url, tb_err_t *err) {
    CURLU *parsed = curl_url();
    const bool ok = split(pool, parsed, text, url, err);
    curl_url_cleanup(parsed);
    return ok;
}

const char *tb_url_join(tb_pool_t *pool, const tb_url_t *base, const char *path) {
    const char *joint = strchr(path, '?') ? "&" : "?";
    return tb_pool_printf(pool, "%.*s%.*s%s%s%.*s", TB_FMT(base->origin), TB_FMT(base->path), path,
                          base->query.len ? joint : "", TB_FMT(base->query))
        .ptr;
}

static const char *full_origin(tb_pool_t *pool, CURLU *parsed) {
    char *port = NULL;
    curl_url_get(parsed, CURLUPART_PORT, &port, CURLU_DEFAULT_PORT);
    const tb_str_t origin =
        tb_pool_printf(pool, "%s://%s:%s", get_part(pool, parsed, CURLUPART_SCHEME).ptr,
                       get_part(pool, parsed, CURLUPART_HOST).ptr, port ? port : "");
    curl_free(port);
    return origin.ptr;
}

static const char *resolve(tb_pool_t *pool, const char *base, const char *reference,
                           bool may_leave) {
    CURLU *parsed = curl_url();
    bool ok = curl_url_set(parsed, CURLUPART_URL, base, 0) == CURLUE_OK;
    const char *origin = full_origin(pool, parsed);
    ok = ok && curl_url_set(parsed, CURLUPART_URL, reference, CURLU_DISALLOW_USER) == CURLUE_OK &&
         (may_leave || strcasecmp(origin, full_origin(pool, parsed)) == 0);
    const char *url = ok ? get_part(pool, parsed, CURLUPART_URL).ptr : NULL;
    curl_url_cleanup(parsed);
    return url;
}

const char *tb_url_resolve(tb_pool_t *pool, const char *base, const char *reference) {
    return resolve(pool, base, reference, true);
}

const char *tb_url_follow(tb_pool_t *pool, const char *base, const char *reference) {
    return resolve(pool, base, reference, false);
}

const char *tb_url_escape(tb_pool_t *pool, tb_str_t text) {
    char *escaped = text.len > 0 ? curl_easy_escape(NULL, text.ptr, (int)text.len) : NULL;
    const char *copy = tb_pool_copy(pool, tb_str(escaped)).ptr;
    curl_free(escaped);
    return copy;
}

bool tb_url_is_within(const tb_url_t *url, const char *domain) {
    const tb_str_t host = url->host;
    const size_t len = strlen(domain);
    return host.len >= len && strncasecmp(host.ptr + host.len - len, domain, len) == 0 &&
           (host.len == len || host.ptr[host.len - len - 1] == '.');
}
