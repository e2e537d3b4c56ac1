#include "k8s/issuer.h"

#include "core/loop.h"
#include "k8s/api.h"
#include "json/json.h"

/* A key that the cluster has withdrawn is trusted for at most this long. */
#define FETCH_INTERVAL (60 * TB_SECOND)

static struct {
    tb_issuer_t current, incoming;
    void (*fetched)(void);
    tb_timer_t *timer; /* Not set while a fetch is under way. */
    tb_ms_t started_at, backoff;
    bool has_tried, is_wanted_again;
} state;

/* ---- The documents ---- */

static bool read_number(tb_pool_t *pool, const tb_json_t *key, const char *name,
                        tb_key_number_t *number) {
    tb_str_t bytes;
    if (!tb_base64url_decode(pool, tb_json_get_string(key, name), &bytes) || bytes.len == 0 ||
        bytes.len > sizeof number->bytes)
        return false;
    memcpy(number->bytes, bytes.ptr, bytes.len);
    number->len = (uint32_t)bytes.len;
    return true;
}

/* Reads a JSON Web Key (RFC 7517). */
static bool read_key(tb_pool_t *pool, const tb_json_t *json, tb_issuer_key_t *key) {
    static const char *const on_curves[] = {"ES256", "ES384", "ES512", NULL};
    const tb_str_t algorithm = tb_json_get_string(json, "alg");
    tb_str_copy(key->algorithm, sizeof key->algorithm, algorithm);
    if (!tb_str_copy(key->id, sizeof key->id, tb_json_get_string(json, "kid")) || !key->id[0])
        return false;
    if (tb_str_is(algorithm, "RS256"))
        return read_number(pool, json, "n", &key->rsa.modulus) &&
               read_number(pool, json, "e", &key->rsa.exponent);
    return tb_str_is_one_of(algorithm, on_curves) && read_number(pool, json, "x", &key->point.x) &&
           read_number(pool, json, "y", &key->point.y);
}

/* A key that cannot be used is left out, so that it does not stop the others. */
static bool read_keys(tb_pool_t *pool, const tb_json_t *set, tb_issuer_t *issuer, tb_err_t *err) {
    const tb_json_t *keys = tb_json_get(set, "keys");
    TB_JSON_EACH_ITEM (json, keys) {
        tb_issuer_key_t key = {0};
        if (issuer->key_count < TB_ISSUER_KEYS_MAX && read_key(pool, json, &key))
            issuer->keys[issuer->key_count++] = key;
    }
    if (issuer->key_count == 0)
        return tb_fail(err, "the API server lists no key for RS256, ES256, ES384 or ES512");
    issuer->revision = tb_sha256(TB_BYTES_OF(*issuer));
    if (issuer->key_count < tb_json_item_count(keys) &&
        strcmp(issuer->revision.hex, state.current.revision.hex) != 0)
        tb_log(TB_WARN,
               "only %u of the cluster's %zu keys are used, so the others' tokens are refused; "
               "have at most %d, each RSA of up to 8192 bits or ECDSA",
               issuer->key_count, tb_json_item_count(keys), TB_ISSUER_KEYS_MAX);
    return true;
}

static bool read_name(const tb_json_t *discovery, tb_issuer_t *issuer, tb_err_t *err) {
    const tb_str_t name = tb_json_get_string(discovery, "issuer");
    return (name.len > 0 && tb_str_copy(issuer->name, sizeof issuer->name, name)) ||
           tb_fail(err, "the API server names no issuer of 1 to %zu bytes",
                   sizeof issuer->name - 1);
}

/* ---- Fetching ---- */

static void end_fetch(tb_ms_t next_in) {
    state.has_tried = true;
    tb_timer_set(state.timer, next_in);
    if (state.is_wanted_again)
        tb_issuer_fetch_soon();
    state.fetched();
}

static void fail(const tb_api_reply_t *reply, const tb_err_t *err) {
    const char *remedy = "";
    if (reply->status == 403)
        remedy = "; bind the ClusterRole system:service-account-issuer-discovery to the "
                 "controller's account";
    else if (reply->status == 404)
        remedy = "; give the API server a --service-account-issuer that is an https URL";
    /* These two last until someone acts, and a cluster may use no service account's token. */
    const tb_ms_t delay = remedy[0] && state.has_tried
                              ? FETCH_INTERVAL
                              : tb_api_retry_delay(&state.backoff, reply->retry_after);
    tb_log(TB_WARN, "cannot fetch the keys of service accounts' tokens: %s%s; trying again in %g s",
           err->text, remedy, TB_SECONDS(delay));
    end_fetch(delay);
}

static void get(const char *path, void (*done)(void *ctx, const tb_api_reply_t *reply)) {
    tb_api_send(&(tb_api_request_t){.method = "GET", .path = path, .done = done});
}

static void on_keys(void *unused, const tb_api_reply_t *reply) {
    (void)unused;
    tb_err_t err = reply->cause;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *set = tb_api_ok(reply) ? tb_json_read(pool, reply->body, &err) : NULL;
    if (set && read_keys(pool, set, &state.incoming, &err)) {
        memcpy(&state.current, &state.incoming, sizeof state.current);
        state.backoff = 0;
        end_fetch(FETCH_INTERVAL);
    } else {
        fail(reply, &err);
    }
    tb_pool_free(pool);
}

static void on_discovery(void *unused, const tb_api_reply_t *reply) {
    (void)unused;
    tb_err_t err = reply->cause;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *discovery = tb_api_ok(reply) ? tb_json_read(pool, reply->body, &err) : NULL;
    if (discovery && read_name(discovery, &state.incoming, &err))
        get("openid/v1/jwks", on_keys);
    else
        fail(reply, &err);
    tb_pool_free(pool);
}

static void fetch(void *unused) {
    (void)unused;
    state.started_at = tb_clock_now();
    state.is_wanted_again = false;
    memset(&state.incoming, 0, sizeof state.incoming);
    get(".well-known/openid-configuration", on_discovery);
}

void tb_issuer_open(const tb_issuer_t *known, void (*fetched)(void)) {
    memcpy(&state.current, known, sizeof state.current);
    state.fetched = fetched;
    state.timer = tb_timer_new(fetch, NULL);
    fetch(NULL);
}

const tb_issuer_t *tb_issuer_get(void) {
    return state.has_tried ? &state.current : NULL;
}

/* After a failure, the next try already has its time. */
void tb_issuer_fetch_soon(void) {
    state.is_wanted_again = true;
    if (!tb_timer_is_set(state.timer) || state.backoff)
        return;
    const tb_ms_t left = state.started_at + TB_KEY_FETCH_GAP - tb_clock_now();
    tb_timer_set(state.timer, left > 0 ? left : 0);
}
