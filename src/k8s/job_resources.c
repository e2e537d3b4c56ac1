#include "k8s/job_resources.h"

#include <stdlib.h>
#include <string.h>

#define DEFAULT_CPU_REQUEST "10m"
#define DEFAULT_MEMORY_REQUEST "32Mi"

/* A quantity is a number, or a string such as "1.5Gi", "2G" or "1e9". */
static double bytes_of(tb_pool_t *pool, const tb_json_t *quantity) {
    static const char prefixes[] = "kMGTPE";
    if (tb_json_is(quantity, TB_JSON_NUMBER))
        return tb_json_number(quantity);
    char *suffix;
    double bytes = strtod(tb_pool_copy(pool, tb_json_string(quantity)).ptr, &suffix);
    if (!*suffix)
        return bytes;
    const char *prefix = strchr(prefixes, *suffix == 'K' ? 'k' : *suffix);
    if (!prefix)
        return bytes / 1000; /* "m", or a unit that is smaller still. */
    for (const char *at = prefixes; at <= prefix; at++)
        bytes *= suffix[1] == 'i' ? 1024 : 1000;
    return bytes;
}

static void put_members_but_memory(tb_buf_t *out, tb_pool_t *pool, const tb_json_t *quantities) {
    TB_JSON_EACH_MEMBER (member, quantities)
        if (!tb_str_is(member->key, "memory"))
            tb_json_add_raw(out, tb_pool_copy(pool, member->key).ptr, member->span);
}

/* Without a request of its own, the container would request all of its limit. */
static void put_with_limit(tb_buf_t *out, const tb_json_t *given, uint32_t memory_mib) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *requests = tb_json_get(given, "requests");
    const tb_json_t *request = tb_json_get_given(requests, "memory");
    TB_JSON_IN_OBJECT (out, "requests") {
        if (!given)
            tb_json_add_cstring(out, "cpu", DEFAULT_CPU_REQUEST);
        put_members_but_memory(out, pool, requests);
        tb_json_add_raw(out, "memory",
                        request ? request->span : TB_STR("\"" DEFAULT_MEMORY_REQUEST "\""));
    }
    if (memory_mib > 0) {
        const bool is_request_larger =
            request && bytes_of(pool, request) > (double)memory_mib * (double)TB_MIB;
        TB_JSON_IN_OBJECT (out, "limits") {
            put_members_but_memory(out, pool, tb_json_get(given, "limits"));
            tb_json_add_raw(out, "memory",
                            is_request_larger ? request->span
                                              : tb_pool_printf(pool, "\"%uMi\"", memory_mib));
        }
    }
    tb_pool_free(pool);
}

void tb_job_resources_put(tb_buf_t *out, const tb_json_t *given, uint32_t memory_mib) {
    if (given && (memory_mib == 0 || tb_json_get_given(tb_json_get(given, "limits"), "memory"))) {
        tb_json_add_raw(out, "resources", given->span);
        return;
    }
    TB_JSON_IN_OBJECT (out, "resources")
        put_with_limit(out, given, memory_mib);
}
