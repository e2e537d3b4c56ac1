#include "store/place_client.h"

#include "core/list.h"
#include "core/map.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define KEY_SIZE 24

typedef struct {
    char key[KEY_SIZE]; /* Its number. */
    tb_link_t link;
    tb_place_request_t request;
    bool is_granted;
} place_t;

static struct {
    void (*decided)(uint64_t number, const tb_place_decision_t *decision);
    tb_ipc_t **worker; /* NULL until the first link. */
    tb_list_t places;
    tb_map_t by_number;
} state = {.places = {{&state.places.ends, &state.places.ends}}};

#define PLACE_AT(at) TB_OWNER(at, place_t, link)

static void transmit(tb_ipc_type_t type, uint64_t id, tb_str_t body) {
    if (state.worker)
        tb_ipc_send(*state.worker, &(tb_ipc_msg_t){type, .id = id, .body = body});
}

static place_t *find(uint64_t number) {
    char key[KEY_SIZE];
    snprintf(key, sizeof key, "%" PRIu64, number);
    return tb_map_get(&state.by_number, key);
}

static void forget(place_t *place) {
    tb_map_remove(&state.by_number, place);
    tb_list_remove(&place->link);
    free(place);
}

void tb_place_client_init(void (*decided)(uint64_t number, const tb_place_decision_t *decision)) {
    state.decided = decided;
}

void tb_place_client_take(const tb_place_request_t *request) {
    place_t *place = tb_alloc(sizeof *place);
    snprintf(place->key, sizeof place->key, "%" PRIu64, request->number);
    place->request = *request;
    tb_map_add(&state.by_number, place);
    tb_list_append(&state.places, &place->link);
    transmit(TB_IPC_PLACE_TAKE, 0, TB_BYTES_OF(*request));
}

void tb_place_client_release(uint64_t number) {
    forget(find(number));
    transmit(TB_IPC_PLACE_RELEASE, number, TB_STR(""));
}

void tb_place_client_link(tb_ipc_t **worker) {
    if (!state.decided)
        return;
    state.worker = worker;
    tb_buf_t numbers = {0};
    TB_LIST_EACH (link, &state.places)
        tb_buf_add(&numbers, TB_BYTES_OF(PLACE_AT(link)->request.number));
    transmit(TB_IPC_PLACES_OPEN, 0, tb_buf_str(&numbers));
    tb_buf_free(&numbers);
    TB_LIST_EACH (link, &state.places) {
        place_t *place = PLACE_AT(link);
        place->request.is_repeat = true;
        if (!place->is_granted)
            transmit(TB_IPC_PLACE_TAKE, 0, TB_BYTES_OF(place->request));
    }
}

void tb_place_client_on_decision(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    place_t *place = find(msg->id);
    if (!place || place->is_granted)
        return;
    tb_place_decision_t decision;
    memcpy(&decision, msg->body.ptr, sizeof decision);
    decision.cause.text[sizeof decision.cause.text - 1] = '\0';
    if (decision.outcome == TB_PLACE_GRANTED)
        place->is_granted = true;
    else
        forget(place);
    state.decided(msg->id, &decision);
}
