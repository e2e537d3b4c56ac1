/* What the load client and the provider agree on, in text that every proxy passes along. */
#pragma once

#include <stdint.h>
#include <time.h>

/* A request's last message ends with this mark and the members of a plan, in order. */
#define PLAN_MARK '#'

typedef struct {
    long deltas;
    long tokens;   /* In each delta. */
    long interval; /* Microseconds between deltas; 0 for as fast as they are taken. */
    long hold;     /* If set, all but the first delta wait for GET /release. */
    long calls;    /* If set, the answer ends with the tool call below. */
} plan_t;

#define TOOL_NAME "read_file"
#define TOOL_INPUT "{\"path\":\"/src/parser.c\"}"
#define CHAT_CALL_FIELDS                                                                           \
    "\"type\":\"function\",\"function\":{\"name\":\"" TOOL_NAME "\",\"arguments\":"                \
    "\"{\\\"path\\\":\\\"/src/parser.c\\\"}\"}"

/* An answer is a run of tokens: each has its number, the time when it was sent, and a space. So it
 * can be checked however a proxy merges or splits the deltas. */
enum { NUMBER_DIGITS = 6, TIME_DIGITS = 13, TOKEN_SIZE = NUMBER_DIGITS + TIME_DIGITS + 1 };
#define TOKENS_MAX 1000000

static inline int64_t now_us(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static inline void put_digits(char *out, int count, int64_t value) {
    for (; count > 0; value /= 10)
        out[--count] = (char)('0' + value % 10);
}

static inline void put_token(char *out, int64_t number, int64_t sent) {
    put_digits(out, NUMBER_DIGITS, number);
    put_digits(out + NUMBER_DIGITS, TIME_DIGITS, sent);
    out[TOKEN_SIZE - 1] = ' ';
}
