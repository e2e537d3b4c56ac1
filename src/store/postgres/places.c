#include "store/postgres/places.h"

#include "store/postgres/session.h"
#include "store/postgres/worker.h"

static struct {
    tb_buf_t wanted;         /* Of tb_place_request_t, in the order of their numbers. */
    tb_buf_t released, open; /* Of uint64_t. */
    bool has_open;           /* The database is to keep only the places of `open`. */
} state;

static size_t wanted_count(void) {
    return state.wanted.len / sizeof(tb_place_request_t);
}

static const tb_place_request_t *wanted_at(size_t index) {
    return (const tb_place_request_t *)state.wanted.data + index;
}

static void take(tb_str_t body) {
    tb_place_request_t request;
    memcpy(&request, body.ptr, sizeof request);
    if (!tb_client_name_valid(
            (tb_str_t){request.client, strnlen(request.client, sizeof request.client)}))
        tb_die("the server named a client that cannot exist");
    tb_buf_add(&state.wanted, TB_BYTES_OF(request));
}

void tb_pg_places_receive(const tb_ipc_msg_t *msg) {
    if (msg->type == TB_IPC_PLACE_TAKE) {
        take(msg->body);
    } else if (msg->type == TB_IPC_PLACE_RELEASE) {
        tb_buf_add(&state.released, TB_BYTES_OF(msg->id));
    } else {
        state.open.len = 0;
        tb_buf_add(&state.open, msg->body);
        state.has_open = true;
    }
}

void tb_pg_places_clear(void) {
    tb_buf_free(&state.wanted);
    tb_buf_free(&state.released);
    tb_buf_free(&state.open);
    state.has_open = false;
}

bool tb_pg_places_are_wanted(void) {
    return state.wanted.len > 0;
}

bool tb_pg_places_have_work(void) {
    return tb_pg_places_are_wanted() || state.released.len > 0 || state.has_open;
}

static void put_numbers(tb_buf_t *batch, const char *key, const tb_buf_t *numbers) {
    TB_JSON_IN_ARRAY (batch, key)
        for (size_t i = 0; i < numbers->len / sizeof(uint64_t); i++)
            tb_json_add_uint(batch, NULL, ((const uint64_t *)numbers->data)[i]);
}

/* The database releases first, so it must not get a request whose turn has left already. */
static bool is_released(const tb_place_request_t *request) {
    for (size_t i = 0; i < state.released.len / sizeof(uint64_t); i++)
        if (((const uint64_t *)state.released.data)[i] == request->number)
            return true;
    return false;
}

static void put_request(tb_buf_t *batch, const tb_place_request_t *request) {
    tb_json_add_uint(batch, "number", request->number);
    tb_json_add_cstring(batch, "client", request->client);
    if (request->per_minute > 0)
        tb_json_add_uint(batch, "per_minute", request->per_minute);
    if (request->concurrency > 0)
        tb_json_add_uint(batch, "concurrency", request->concurrency);
}

void tb_pg_places_put(tb_buf_t *batch) {
    if (state.has_open)
        put_numbers(batch, "open_places", &state.open);
    if (state.released.len > 0)
        put_numbers(batch, "released_places", &state.released);
    if (!tb_pg_places_are_wanted())
        return;
    TB_JSON_IN_ARRAY (batch, "wanted_places")
        for (size_t i = 0; i < wanted_count(); i++) {
            const tb_place_request_t *request = wanted_at(i);
            if (!is_released(request))
                TB_JSON_IN_OBJECT (batch, NULL)
                    put_request(batch, request);
        }
}

void tb_pg_places_put_clients(tb_buf_t *clients) {
    for (size_t i = 0; i < wanted_count(); i++) {
        const tb_place_request_t *request = wanted_at(i);
        tb_json_add_cstring(clients, NULL, request->client);
    }
}

static void reply(uint64_t number, const tb_place_decision_t *decision) {
    tb_ipc_send(*tb_pg_worker_server(), &(tb_ipc_msg_t){TB_IPC_PLACE_DECISION, .id = number,
                                                        .body = TB_BYTES_OF(*decision)});
}

void tb_pg_places_stored(const tb_json_t *decisions) {
    TB_JSON_EACH_ITEM (item, decisions) {
        tb_place_decision_t decision = {.wait = (tb_ms_t)tb_json_get_count(item, "wait_ms")};
        if (decision.wait > 0)
            decision.outcome = TB_PLACE_OVER_RATE;
        else if (tb_json_get_bool(item, "is_full"))
            decision.outcome = TB_PLACE_OVER_CONCURRENCY;
        reply(tb_json_get_uint64(item, "number"), &decision);
    }
    tb_pg_places_clear();
}

/* A failed request may have been stored, so it is released. Statements fail at once while there is
 * no session, and the list must not grow for as long as that lasts. */
void tb_pg_places_failed(const char *cause) {
    tb_place_decision_t decision = {.outcome = TB_PLACE_FAILED};
    tb_err_set(&decision.cause, "%s", cause);
    for (size_t i = 0; i < wanted_count(); i++) {
        const tb_place_request_t *request = wanted_at(i);
        reply(request->number, &decision);
        if (request->is_repeat || tb_pg_outcome_is_unknown(tb_pg_session()))
            tb_buf_add(&state.released, TB_BYTES_OF(request->number));
    }
    tb_buf_free(&state.wanted);
}
