/* What the targets share. Each defines fuzz(); libFuzzer or replay.c supplies the inputs. */
#pragma once

#include "core/buf.h"
#include "core/pool.h"
#include "core/utf8.h"
#include "json/json.h"

#define REQUIRE(condition) ((condition) ? (void)0 : broken(__FILE__, __LINE__, #condition))
_Noreturn void broken(const char *file, int line, const char *condition);

/* `mode` is the first byte, counted from '0', and `input` the rest. `pool` lasts for the call. */
void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* Takes up to `size` bytes from the start of `input`. */
tb_str_t take(tb_str_t *input, size_t size);
/* Likewise for a few, as the bytes themselves decide. `input` is not empty. */
tb_str_t take_few(tb_str_t *input);

/* Has `parse` describe the input once whole and once in pieces, and requires the same of both. */
typedef tb_str_t cutter_t(tb_str_t *input);
void require_same_in_pieces(void (*parse)(tb_str_t input, cutter_t *cut, tb_buf_t *seen),
                            tb_str_t input);
void note(tb_buf_t *seen, int kind, tb_str_t bytes);
bool is_json(tb_str_t text); /* And valid UTF-8. */

void run_loop(void); /* Until it has nothing to do at once. */
void open_pair(int fds[2]);
/* Sends the pieces, running the loop after each. Stops if the other end has closed. */
void send_pieces(int fd, tb_str_t input, cutter_t *cut);
tb_str_t take_all(tb_str_t *input);

const char *empty_dir(void); /* The same temporary one each time, emptied. */

/* Stands in for a function that auto/fuzz.mk lists for the target. */
#define WRAP(type, name, ...)                                                                      \
    type wrap_##name(__VA_ARGS__) __asm__("__wrap_" #name);                                        \
    type wrap_##name(__VA_ARGS__)
