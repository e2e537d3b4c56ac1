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
    tb_pool_t *pool; /* What the next turn sends. */
    tb_msg_t message;
    tb_ask_t ask;
    tb_round_t *round;
    uint32_t rounds;
};

/* Copies `message`. `speaker` is the conversation's current agent, which the router may change. It
 * and `conf` must outlive the errand. */
tb_errand_t *tb_errand_new(const tb_errand_conf_t *conf, const tb_persona_t **speaker,
                           const tb_msg_t *message);
/* `ended` runs from the loop, however it went, and may free the errand. */
void tb_errand_start(tb_errand_t *errand, void (*ended)(tb_errand_t *errand));
void tb_errand_free(tb_errand_t *errand); /* Kills the commands that it is running. */
