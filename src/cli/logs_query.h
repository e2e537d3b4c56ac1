/* The forms of `tightbeam logs --conversation` that make requests (query/query.h). */
#pragma once

#include "cli/history_place.h"

#include <stdbool.h>
#include <stdint.h>

/* A log is polled, because a network volume sends no change notifications. */
#define TB_FOLLOW_INTERVAL 100

typedef struct {
    tb_history_place_t place;
    const char *client, *conversation;
    bool follows, is_json, shows_reasoning;
    uint64_t request_turn; /* 0 without --request. */
} tb_logs_options_t;

int tb_logs_query(const tb_logs_options_t *options); /* For --json and --request. */
