/* The database's holds on conversations, and those that are in line (store/protocol.h). */
#include "replicas.h"

#define CONVERSATIONS_MAX (SIM_CONVERSATIONS + SIM_RELAY_CONVERSATIONS)

typedef struct {
    uint64_t number, session;
    replica_t *replica;
    bool is_to_be_told;
} hold_t;

typedef struct {
    const char *name;
    hold_t holder;
    hold_t line[SIM_REPLICAS]; /* The oldest first. */
    size_t line_length;
} held_t;

static held_t all[CONVERSATIONS_MAX];

static held_t *find(const char *name) {
    held_t *held = all;
    while (held->name && strcmp(held->name, name) != 0)
        held++;
    if (!held->name)
        held->name = SIM_TEXT("%s", name).ptr;
    return held;
}

static bool is_alive(const hold_t *hold) {
    return hold->number != 0 && hold->session == hold->replica->session;
}

/* Takes out `number`, and those of dead sessions. */
static void leave_line(held_t *held, uint64_t number) {
    size_t kept = 0;
    for (size_t i = 0; i < held->line_length; i++)
        if (held->line[i].number != number && is_alive(&held->line[i]))
            held->line[kept++] = held->line[i];
    held->line_length = kept;
}

static void join_line(held_t *held, hold_t hold) {
    for (size_t i = 0; i < held->line_length; i++) {
        if (held->line[i].number == hold.number)
            return;
        SIM_CHECK(held->line[i].replica != hold.replica, "a replica leaves a hold in line");
    }
    held->line[held->line_length++] = hold;
}

bool holds_take(const char *conversation, uint64_t number, replica_t *replica) {
    held_t *held = find(conversation);
    const hold_t hold = {number, replica->session, .replica = replica};
    if (held->holder.number != number) {
        SIM_CHECK(!is_alive(&held->holder) || held->holder.replica != replica,
                  "a replica does not give back its hold");
        leave_line(held, 0);
        join_line(held, hold);
        if (is_alive(&held->holder) || held->line[0].number != number)
            return false;
        leave_line(held, number);
    }
    held->holder = hold;
    return true;
}

bool holds_allow(const char *conversation, uint64_t number, replica_t *replica) {
    const held_t *held = find(conversation);
    if (number == 0)
        return !is_alive(&held->holder);
    return held->holder.number == number && holds_take(conversation, number, replica);
}

void holds_give_back(const char *conversation, uint64_t number) {
    held_t *held = find(conversation);
    leave_line(held, number);
    if (held->holder.number == number)
        held->holder.number = 0;
    held->line[0].is_to_be_told = held->line_length > 0 && !sim_fault(20);
}

void holds_void(const char *conversation) {
    find(conversation)->holder.number = 0;
}

bool holds_notify(void) {
    SIM_EACH (i, CONVERSATIONS_MAX) {
        hold_t *first = &all[i].line[0];
        if (!first->is_to_be_told || first->replica->is_stopped)
            continue;
        first->is_to_be_told = false;
        tb_conversation_cache_hold_is_free(tb_engine_conversations(first->replica->engine),
                                           all[i].name);
        return true;
    }
    return false;
}

void holds_check_free(void) {
    for (held_t *held = all; held < all + CONVERSATIONS_MAX; held++) {
        leave_line(held, 0);
        SIM_CHECK(!is_alive(&held->holder) && held->line_length == 0,
                  "a replica does not give back its hold");
    }
}
