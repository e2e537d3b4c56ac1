#include "core/file.h"
#include "core/loop.h"
#include "core/socket.h"
#include "process/ipc.h"
#include "process/shm.h"
#include "support/unit.h"

#include <string.h>

typedef struct {
    tb_ipc_t *sender, *receiver;
    tb_buf_t received;
} pair_t;

static void on_bytes(void *ctx, const tb_ipc_msg_t *msg) {
    pair_t *pair = ctx;
    tb_buf_printf(&pair->received, "%d:%zu:%c ", (int)msg->id, msg->body.len,
                  msg->body.ptr[msg->body.len - 1]);
}

static void on_region(void *ctx, const tb_ipc_msg_t *msg) {
    pair_t *pair = ctx;
    tb_str_t region;
    assert_true(tb_shm_map(msg->fd, &region, &(tb_err_t){0}));
    tb_buf_add(&pair->received, region);
    tb_shm_unmap(region);
}

static void on_ended(void *ctx, const char *fault) {
    pair_t *pair = ctx;
    tb_buf_puts(&pair->received, fault ? fault : "gone");
    tb_loop_stop();
}

static void on_quit(void *ctx, const tb_ipc_msg_t *msg) {
    (void)msg;
    pair_t *pair = ctx;
    tb_ipc_close(pair->sender);
    pair->sender = NULL;
}

static void open_pair(pair_t *pair) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_APPEND] = {on_bytes, 1, 4 * TB_MIB},
        [TB_IPC_CONF] = {on_region, .has_fd = true},
        [TB_IPC_QUIT] = {on_quit},
    };
    int ends[2];
    assert_true(tb_socket_pair(ends));
    *pair = (pair_t){.sender = tb_ipc_open(ends[0], routes, on_ended, pair),
                     .receiver = tb_ipc_open(ends[1], routes, on_ended, pair)};
}

static void assert_received(pair_t *pair, const char *expected) {
    tb_ipc_send(pair->sender, &(tb_ipc_msg_t){.type = TB_IPC_QUIT});
    tb_loop_run();
    assert_str(tb_buf_str(&pair->received), expected);
    tb_ipc_close(pair->sender);
    tb_ipc_close(pair->receiver);
    tb_buf_free(&pair->received);
}

static void test_messages_and_descriptors_keep_their_order_through_a_full_socket(void **state) {
    const tb_test_t *test = *state;
    const tb_str_t large = {memset(tb_pool_alloc_raw(test->pool, 4 * TB_MIB), 'x', 4 * TB_MIB),
                            4 * TB_MIB};
    pair_t pair;
    open_pair(&pair);
    for (uint64_t id = 1; id <= 2; id++) {
        tb_ipc_send(pair.sender, &(tb_ipc_msg_t){TB_IPC_APPEND, id, .body = large});
        for (int i = 0; i < 3; i++) {
            const int fd =
                tb_shm_publish("test", tb_pool_printf(test->pool, "fd%d ", i), &(tb_err_t){0});
            assert_false(tb_write_all(fd, TB_STR("sealed")));
            tb_ipc_send(pair.sender, &(tb_ipc_msg_t){TB_IPC_CONF, .has_fd = true, .fd = fd});
        }
    }
    assert_received(&pair, "1:4194304:x fd0 fd1 fd2 2:4194304:x fd0 fd1 fd2 gone");
}

static void test_a_message_outside_the_routes_ends_the_link(void **state) {
    (void)state;
    static const struct {
        tb_ipc_type_t type;
        const char *fault;
    } cases[] = {
        {TB_IPC_JOB_START, "it sent a message that it may not send"},
        {TB_IPC_COUNT, "it sent a message that it may not send"},
        {TB_IPC_APPEND, "it sent a message of the wrong size"},
        {TB_IPC_CONF, "a message's descriptor is missing or not wanted"},
    };
    for (size_t i = 0; i < TB_COUNT(cases); i++) {
        pair_t pair;
        open_pair(&pair);
        tb_ipc_send(pair.sender, &(tb_ipc_msg_t){.type = cases[i].type});
        assert_received(&pair, cases[i].fault);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_messages_and_descriptors_keep_their_order_through_a_full_socket),
        TB_TEST(test_a_message_outside_the_routes_ends_the_link),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
