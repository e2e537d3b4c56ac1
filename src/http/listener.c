#include "http/listener.h"

#include "http/error.h"
#include "http/request.h"
#include "net/acceptor.h"
#include "net/tls.h"

#include <openssl/ssl.h>

/* While all connections are busy, this many more are taken, to be told why they are not served. */
#define SURPLUS_MAX 64
#define LAST_BYTES_LEAST (2 * TB_SECOND)

static struct {
    tb_acceptor_t *acceptor;
    const tb_http_conn_handlers_t *handlers;
    SSL_CTX *tls;
    size_t max_connections; /* With the room for strangers. */
} listener;

static void on_accepted(void *unused, int fd) {
    (void)unused;
    const size_t busy = tb_http_conns_busy();
    const size_t limit =
        busy < listener.max_connections ? listener.max_connections : busy + SURPLUS_MAX;
    while (tb_http_conns_count() >= limit)
        tb_http_conns_close_oldest();
    tb_http_conn_open(fd, listener.tls, listener.handlers);
}

bool tb_http_listener_open(tb_engine_t *engine, tb_err_t *err) {
    const tb_conf_t *conf = tb_engine_conf(engine);
    const mode_t mode = conf->mode == TB_MODE_SIDECAR ? 0600 : tb_acceptor_usual_mode();
    tb_address_t address;
    if (tb_address_parse(conf->http.listen, &address, err))
        listener.acceptor = tb_acceptor_open(&address, mode, on_accepted, NULL, err);
    if (!listener.acceptor)
        return tb_fail(err, "cannot listen on %s: %s; change http.listen, or free that address",
                       conf->http.listen, err->text);
    listener.handlers = tb_http_requests_for(engine);
    tb_http_listener_reload(conf);
    return true;
}

bool tb_http_listener_set_key_pair(tb_str_t key_pairs, tb_err_t *err) {
    SSL_CTX *tls = tb_tls_for_server(TB_LISTENER_HTTP, key_pairs, err);
    if (tls) {
        SSL_CTX_free(listener.tls);
        listener.tls = tls;
    }
    return tls != NULL;
}

void tb_http_listener_reload(const tb_conf_t *conf) {
    listener.max_connections =
        conf->http.max_connections + (conf->has_clients ? TB_STRANGERS_ROOM : 0);
    tb_http_conns_configure(conf);
}

size_t tb_http_listener_connections(void) {
    return tb_http_conns_count();
}

void tb_http_listener_drain(void) {
    tb_http_conns_drain();
}

void tb_http_listener_stop_accepting(void) {
    tb_acceptor_take_waiting(listener.acceptor);
    tb_acceptor_close(listener.acceptor);
    listener.acceptor = NULL;
}

void tb_http_listener_close(tb_ms_t deadline) {
    if (!listener.handlers)
        return;
    tb_acceptor_close(listener.acceptor);
    const tb_ms_t earliest = tb_clock_now() + LAST_BYTES_LEAST;
    const tb_api_error_t error =
        tb_http_error_of_refusal(TB_STATUS_UNAVAILABLE, TB_HTTP_STOPPING_TEXT);
    tb_http_conns_close(&error, deadline > earliest ? deadline : earliest);
    SSL_CTX_free(listener.tls);
}
