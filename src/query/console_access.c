#include "query/console_access.h"

#include "core/log_limiter.h"
#include "core/loop.h"
#include "net/token.h"
#include "query/console_reply.h"

#define SESSIONS_MAX 64

typedef struct {
    tb_hash_t hash;
    tb_ms_t ends; /* 0 in a free slot. */
} session_t;

static struct {
    tb_hash_t token_hash;
    bool is_token_shared; /* A TightbeamClient that came after the start has the same token. */
    session_t sessions[SESSIONS_MAX];
    uint64_t bad_tokens;
    tb_log_limiter_t *warnings;
    tb_timer_t *warnings_timer;
} state;

/* ---- Wrong tokens ---- */

static void wake_at(tb_ms_t time) {
    if (time != INT64_MAX)
        tb_timer_set(state.warnings_timer, time - tb_clock_now());
}

static void report_left_out(void *unused) {
    (void)unused;
    wake_at(tb_log_limiter_tick(state.warnings, tb_clock_now()));
}

static void count_bad_token(const tb_httpd_request_t *request) {
    char peer[64];
    tb_httpd_peer_host(request, peer, sizeof peer);
    tb_err_t line;
    tb_err_set(&line, "the console refused a wrong token, or a session that is over, from %s",
               peer);
    state.bad_tokens++;
    wake_at(tb_log_limiter_warn(state.warnings, tb_clock_now(), "the console's refused tokens",
                                line.text));
}

uint64_t tb_console_bad_tokens(void) {
    return state.bad_tokens;
}

/* ---- The token and the sessions ---- */

static bool is_hash_of(const tb_hash_t *hash, tb_str_t secret) {
    return tb_secret_eq(tb_str(hash->hex), tb_str(tb_sha256(secret).hex));
}

static tb_str_t shown_secret(const tb_httpd_request_t *request) {
    return tb_bearer_token(tb_httpd_header(request, "Authorization"));
}

static session_t *find_session(tb_str_t secret) {
    for (session_t *session = state.sessions; session < state.sessions + SESSIONS_MAX; session++)
        if (session->ends > tb_clock_now() && is_hash_of(&session->hash, secret))
            return session;
    return NULL;
}

static bool check_token(tb_httpd_request_t *request, tb_str_t token, const char *refusal) {
    if (!is_hash_of(&state.token_hash, token)) {
        if (token.len > 0)
            count_bad_token(request);
        tb_console_fail(request, 401, "%s", refusal);
        return false;
    }
    if (state.is_token_shared)
        tb_console_fail(request, 503,
                        "a client has the same token as the console; give the console a new one");
    return !state.is_token_shared;
}

bool tb_console_admit(tb_httpd_request_t *request) {
    const tb_str_t secret = shown_secret(request);
    return find_session(secret) ||
           check_token(request, secret,
                       "the session is missing or over; sign in with the console's token");
}

bool tb_console_sign_in(tb_httpd_request_t *request, tb_str_t token, tb_id_t *session) {
    if (!check_token(request, token, "the token is wrong; use the one in console.token_file"))
        return false;
    session_t *oldest = state.sessions;
    for (session_t *other = state.sessions; other < state.sessions + SESSIONS_MAX; other++)
        if (other->ends < oldest->ends)
            oldest = other;
    *session = tb_random_id();
    *oldest =
        (session_t){tb_sha256(tb_str(session->hex)), tb_clock_now() + TB_CONSOLE_SESSION_LIFE};
    return true;
}

void tb_console_sign_out(const tb_httpd_request_t *request) {
    session_t *session = find_session(shown_secret(request));
    if (session)
        *session = (session_t){0};
}

/* ---- The configuration ---- */

void tb_console_access_reload(const tb_conf_t *conf) {
    const bool is_shared = tb_conf_agent_has_console_token(conf);
    if (is_shared && !state.is_token_shared)
        tb_log(TB_ERROR, "a client has the token of console.token_file, so nobody can sign in to "
                         "the console; write a new token to that file, and reload");
    if (is_shared || strcmp(state.token_hash.hex, conf->console.token_hash.hex) != 0)
        memset(state.sessions, 0, sizeof state.sessions);
    state.is_token_shared = is_shared;
    state.token_hash = conf->console.token_hash;
}

void tb_console_access_open(const tb_conf_t *conf) {
    state.warnings = tb_log_limiter_new();
    state.warnings_timer = tb_timer_new(report_left_out, NULL);
    tb_console_access_reload(conf);
}

void tb_console_access_close(void) {
    tb_timer_free(state.warnings_timer);
    tb_log_limiter_free(state.warnings);
}
