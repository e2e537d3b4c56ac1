/* The runtime's side of an exchange: one person's message, through the router, the turns and the
 * tools. Errands share nothing that changes but the speaker, so several may run at once. */
#pragma once

#include "runtime/roster.h"
#include "runtime/toolbox.h"
#include "runtime/uplink.h"

typedef struct {
    tb_roster_t roster;
    tb_toolbox_t toolbox;
    uint32_t rounds_max;
} tb_errand_conf_t;

typedef struct tb_errand tb_errand_t;
struct tb_errand {
    tb_link_t link; /* For the owner. */

    const tb_errand_conf_t *conf;
    const tb_persona_t **speaker;
    void (*ended)(tb_errand_t *errand);
    tb_pool_t *names; /* Holds the next three. */
    tb_str_t id;      /* The message's, or else a random one. */
    tb_str_t conversation, reply_to;
    tb_pool_t *pool; /* What the next turn sends. */
    tb_message_t message;
    tb_buf_t request_id;
    tb_ask_t ask;
    tb_round_t *round;
    uint32_t rounds;
    bool has_led; /* It has had an answer from the model itself, so no predecessor got further. */
};

/* Copies `delivery`. `speaker` is the conversation's current agent, which the router may change. It
 * and `conf` must outlive the errand. */
tb_errand_t *tb_errand_new(const tb_errand_conf_t *conf, const tb_persona_t **speaker,
                           const tb_delivery_t *delivery);
/* `ended` runs from the loop, however it went, and may free the errand. */
void tb_errand_start(tb_errand_t *errand, void (*ended)(tb_errand_t *errand));
/* From now on its turns name its message, so that they are not taken to answer a later one. */
void tb_errand_address(tb_errand_t *errand);
void tb_errand_free(tb_errand_t *errand); /* Kills the commands that it is running. */
