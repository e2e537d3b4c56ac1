/* 0: bytes on a link with the routes that the master gives the server. 1: requests to the log
 * worker, one a line: a letter for the type, a conversation, a space, and the body, in which a tab
 * stands for a newline. */
#include "history/answer_keys.h"
#include "store/budget_file.h"
#include "store/protocol.h"
#include "store/worker.h"
#include "support.h"

#include <unistd.h>

#define ANSWER_MAX 300

static struct {
    tb_ipc_t *link;
    tb_buf_t *seen;
    tb_chain_t chain;
    tb_append_id_t last_append;
    uint64_t answered;
} state;

static void on_answer(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    REQUIRE(msg->type == TB_IPC_DONE || msg->type == TB_IPC_REFUSED);
    REQUIRE(msg->body.len <= ANSWER_MAX && !msg->has_fd);
    note(state.seen, (int)msg->type, msg->body);
}

static void on_ended(void *unused, const char *fault) {
    (void)unused;
    note(state.seen, -1, tb_str(fault));
    tb_ipc_close(state.link);
    state.link = NULL;
}

static void read_link(tb_str_t input, cutter_t *cut, tb_buf_t *seen) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_DONE] = {on_answer, .max_len = ANSWER_MAX},
        [TB_IPC_REFUSED] = {on_answer, 1, ANSWER_MAX},
        [TB_IPC_LINK] = {on_answer, .has_fd = true},
    };
    int fds[2];
    open_pair(fds);
    state.seen = seen;
    state.link = tb_ipc_open(fds[0], routes, on_ended, NULL);
    send_pieces(fds[1], input, cut);
    close(fds[1]);
    run_loop();
    REQUIRE(!state.link);
}

static void on_reply(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (msg->type == TB_IPC_SPENT)
        return;
    REQUIRE(msg->id > state.answered);
    state.answered = msg->id;
    if (msg->type != TB_IPC_LOG_REPLY)
        return;
    tb_log_reply_t reply;
    memcpy(&reply, msg->body.ptr, sizeof reply);
    REQUIRE(reply.cause_len <= msg->body.len - sizeof reply);
    REQUIRE((reply.cause_len == 0) == (reply.status == TB_LOG_DONE || reply.status == TB_LOG_MORE));
    state.chain = reply.chain;
    if (reply.cause_len > 0)
        state.last_append = (tb_append_id_t){.writer = msg->id};
}

static void on_lost(void *unused, const char *fault) {
    (void)unused;
    broken(__FILE__, __LINE__, fault ? fault : "the worker keeps its link");
}

/* The worker ends itself at a name that is not valid, so here the check is judged instead. */
static bool put_request(tb_buf_t *body, tb_str_t name, tb_log_request_t request) {
    request.chain = state.chain;
    if (!tb_log_name_valid(name))
        return false;
    REQUIRE(tb_str_copy(request.name, sizeof request.name, name));
    REQUIRE(tb_str_is_visible(name) && !tb_str_has(name, "/") && !tb_str_starts(name, "."));
    tb_buf_add(body, TB_BYTES_OF(request));
    return true;
}

static void put_lines(tb_buf_t *body, tb_str_t text) {
    const size_t start = body->len;
    tb_buf_add(body, text);
    for (size_t i = start; i < body->len; i++)
        if (body->data[i] == '\t')
            body->data[i] = '\n';
}

static void put_spent(tb_buf_t *body, tb_str_t name, tb_str_t text) {
    char spent[sizeof(tb_spent_t)] = "";
    const size_t rest_at = offsetof(tb_spent_t, has_budget);
    tb_str_copy(spent, rest_at, name);
    text = take(&text, sizeof spent - rest_at);
    memcpy(spent + rest_at, text.ptr, text.len);
    tb_buf_add(body, TB_BYTES_OF(spent));
}

static tb_log_request_t next_append(bool is_marked) {
    state.last_append.number += is_marked;
    return (tb_log_request_t){.append = is_marked ? state.last_append : (tb_append_id_t){0}};
}

static void ask(tb_str_t line, uint64_t id) {
    const char letter = *take(&line, 1).ptr, *space = memchr(line.ptr, ' ', line.len);
    const tb_str_t name = take(&line, space ? (size_t)(space - line.ptr) : line.len);
    take(&line, 1);
    tb_buf_t body = {0};
    tb_ipc_type_t type = TB_IPC_INBOX_READ;
    if (letter == 'r' && put_request(&body, name, (tb_log_request_t){.lines = line.len})) {
        type = TB_IPC_READ;
    } else if (letter == 'c' && put_request(&body, name, (tb_log_request_t){0})) {
        type = TB_IPC_CLOSE;
    } else if ((letter == 'a' || letter == 'm') &&
               put_request(&body, name, next_append(letter == 'm'))) {
        type = TB_IPC_APPEND;
        put_lines(&body, line);
    } else if (letter == 'l' && line.len >= sizeof(tb_answer_key_t)) {
        type = TB_IPC_LOOKUP;
        tb_buf_add(&body, take(&line, TB_ANSWER_KEYS_MAX * sizeof(tb_answer_key_t)));
    } else if (letter == 'w' && line.len > 0) {
        type = TB_IPC_INBOX_WRITE;
        put_lines(&body, line);
    } else if (letter == 's') {
        type = TB_IPC_SPENT;
        put_spent(&body, name, line);
    }
    tb_ipc_send(state.link, &(tb_ipc_msg_t){type, .id = id, .body = tb_buf_str(&body)});
    tb_buf_free(&body);
    while (run_loop(), type != TB_IPC_CLOSE && type != TB_IPC_SPENT && state.answered != id)
        continue;
}

static void serve(tb_str_t input) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_LOG_REPLY] = {on_reply, sizeof(tb_log_reply_t), TB_LOG_MESSAGE_MAX},
        [TB_IPC_LOOKUP_REPLY] = {on_reply, TB_ROUTE_OF(tb_lookup_reply_t)},
        [TB_IPC_DONE] = {on_reply, .max_len = TB_MIB},
        [TB_IPC_REFUSED] = {on_reply, 1, sizeof(tb_err_t)},
        [TB_IPC_SPENT] = {on_reply, TB_ROUTE_OF(tb_spent_t)},
    };
    static tb_conf_t conf;
    REQUIRE(tb_str_copy(conf.history.dir, sizeof conf.history.dir, tb_str(empty_dir())));
    REQUIRE(tb_log_worker.start(&conf, &(tb_err_t){0}));
    int fds[2];
    open_pair(fds);
    tb_log_worker.link(TB_WORKER_SERVER, fds[0]);
    state.link = tb_ipc_open(fds[1], routes, on_lost, NULL);
    state.chain = tb_chain_start();
    state.last_append = (tb_append_id_t){0};
    state.answered = 0;
    tb_str_t line;
    for (uint64_t id = 1; id <= 32 && tb_str_next_line(&input, &line); id++)
        if (line.len > 0)
            ask(line, id);
    tb_ipc_close(state.link);
    run_loop();
    tb_log_worker.finish();
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    (void)pool;
    if (mode % 2)
        serve(input);
    else
        require_same_in_pieces(read_link, input);
}
