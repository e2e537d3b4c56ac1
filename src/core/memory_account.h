/* A process's memory account: one limit on all the memory whose amount others decide, such as
 * requests, histories and answers. It allocates nothing. Each holder says how much it has.
 *
 * Before a holder takes on new work, it asks for room. If there is too little, the account has its
 * caches give memory back, and only then refuses. So work waits or is refused, and the process does
 * not run out of memory. Where there are clients, the limit is shared among them (core/shares.h).
 *
 * Two kinds of work may pass the limit. Small holders always have an eighth of it among them, so
 * that large work never shuts a short turn out. And where large work waits in line, the first may
 * go on without room, because the others might otherwise hold all of it for good. */
#pragma once

#include "core/shares.h"

#define TB_MEMORY_SMALL TB_MIB /* The most that a small holder has. */

typedef enum {
    TB_MEMORY_REQUESTS,  /* Of open turns, and those that are still arriving. */
    TB_MEMORY_ANSWERS,   /* What waits for the log, or for an agent to read it. */
    TB_MEMORY_HISTORIES, /* Of the conversations that are in use. */
    TB_MEMORY_INBOX,     /* People's messages, and the replies to them. */
    TB_MEMORY_IDLE_HISTORIES,
} tb_memory_use_t;
#define TB_MEMORY_USES (TB_MEMORY_IDLE_HISTORIES + 1)

/* What one holder has, as part of its own object. Starts as zeros, except for `use`. */
typedef struct {
    tb_memory_use_t use;
    size_t bytes;
    char client[TB_CLIENT_NAME_SIZE]; /* For whom it is held, or empty. */
    tb_holding_t holding;
} tb_memory_share_t;

void tb_memory_set_limit(size_t bytes); /* There is none until this is called. */
void tb_memory_share_among_clients(bool is_shared);
size_t tb_memory_limit(void);
size_t tb_memory_used(void);
size_t tb_memory_used_for(tb_memory_use_t use);

/* Sets the one function that frees idle histories until `bytes` more fit, or none is left. Accepts
 * NULL. */
void tb_memory_on_shortage(void (*make_room)(void *ctx, size_t bytes), void *ctx);
bool tb_memory_fits(size_t bytes); /* Whether that many more are within the limit now. */
/* The same, once the caches have given what they can, and within that client's part. */
bool tb_memory_make_room(tb_str_t client, size_t bytes);
/* The same for a holder that wants to have `bytes` in all. */
bool tb_memory_make_room_for(const tb_memory_share_t *share, size_t bytes);
size_t tb_memory_in_use(void); /* Without the idle histories, which anybody may push out. */

/* Tells that work was refused, or waits, until `bytes` more fit. Making room does so itself. */
void tb_memory_note_shortage(size_t bytes);
size_t tb_memory_take_shortage(void); /* The most that was noted since the last call, or 0. */

/* Changes the share whatever the limit is. A holder that can refuse work makes room first. */
void tb_memory_set(tb_memory_share_t *share, size_t bytes);
void tb_memory_set_use(tb_memory_share_t *share, tb_memory_use_t use);
void tb_memory_set_client(tb_memory_share_t *share, tb_str_t client);
