/* usage: load [SETTING=NUMBER]... PROTOCOL ARGUMENT...
 * Prints "ready" and waits for a line of input; "open" once every stream has had some text; and
 * at the end its figures, as JSON. It fails unless every answer was whole. */
#include "load.h"
#include "samples.h"

#include "core/buf.h"
#include "core/log.h"
#include "core/loop.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

work_t work = {.plan = {.tokens = 1}, .streams = 1, .turns = 1};

static const struct {
    const char *prefix;
    long *value;
} settings[] = {
    {"deltas=", &work.plan.deltas},
    {"tokens=", &work.plan.tokens},
    {"interval=", &work.plan.interval},
    {"hold=", &work.plan.hold},
    {"streams=", &work.streams},
    {"turns=", &work.turns},
    {"duration=", &work.duration},
    {"spread=", &work.spread},
    {"system_size=", &work.system_size},
    {"message_size=", &work.message_size},
    {"image_size=", &work.image_size},
    {"result_size=", &work.result_size},
    {"speaks_messages=", &work.speaks_messages},
    {"per_conversation=", &work.per_conversation},
    {"name=", &work.name},
    {"client=", &work.client},
    {"stays=", &work.stays},
};
static const protocol_t *const protocols[] = {&http_protocol, &grpc_protocol, &socket_protocol};

uint16_t ports[PORTS_MAX];
static size_t port_count;
static const protocol_t *protocol;
static int64_t started;
static long opened, finished;
static samples_t first_delays, later_delays, turn_times;

const char *authorization(void) {
    static char value[48];
    if (!value[0])
        snprintf(value, sizeof value, "Bearer client-%ld", work.client);
    return work.client ? value : "Bearer fake";
}

void read_ports(const char *list) {
    for (char *end; *list && port_count < PORTS_MAX; list = end + (*end == ','))
        ports[port_count++] = (uint16_t)strtol(list, &end, 10);
}

size_t stream_port_index(const stream_t *stream) {
    return (size_t)(stream->index + (work.stays ? 0 : stream->turns)) % port_count;
}

int connect_to_port(uint16_t port) {
    const struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    const int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (fd < 0 || connect(fd, (const struct sockaddr *)&address, sizeof address) != 0)
        tb_die("cannot connect to port %u: %s", port, strerror(errno));
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    return fd;
}

bool stream_starts_conversation(const stream_t *stream) {
    return (work.per_conversation ? stream->turns % work.per_conversation : stream->turns) == 0;
}

static void begin_turn(void *ctx) {
    stream_t *stream = ctx;
    stream->tokens = 0;
    stream->began = now_us();
    protocol->begin_turn(stream);
}

static int64_t read_digits(const char *digits, int count) {
    int64_t value = 0;
    for (int i = 0; i < count; i++) {
        if (digits[i] < '0' || digits[i] > '9')
            tb_die("broken answer: a token is garbled");
        value = value * 10 + (digits[i] - '0');
    }
    return value;
}

static void take_token(stream_t *stream, int64_t now) {
    const int64_t number = read_digits(stream->token, NUMBER_DIGITS);
    const int64_t sent = read_digits(stream->token + NUMBER_DIGITS, TIME_DIGITS);
    if (number != stream->tokens)
        tb_die("broken answer: token %jd came in place of %ld", (intmax_t)number, stream->tokens);
    stream->tokens++;
    if (number == 0) {
        samples_add(&first_delays, now - stream->began);
        if (stream->turns == 0 && ++opened == work.streams)
            puts("open");
    } else if (work.plan.interval && number % work.plan.tokens == 0) {
        samples_add(&later_delays, now - sent);
    }
}

void stream_take_text(stream_t *stream, tb_str_t text) {
    const int64_t now = now_us();
    while (text.len > 0) {
        const size_t lack = TOKEN_SIZE - stream->token_len;
        const size_t count = text.len < lack ? text.len : lack;
        memcpy(stream->token + stream->token_len, text.ptr, count);
        text = tb_str_skip(text, count);
        stream->token_len = (stream->token_len + count) % TOKEN_SIZE;
        if (stream->token_len == 0)
            take_token(stream, now);
    }
}

void stream_end_turn(stream_t *stream) {
    const long expected = work.plan.deltas * work.plan.tokens;
    if (stream->tokens != expected || stream->token_len > 0)
        tb_die("broken answer: it ended after %ld of %ld tokens", stream->tokens, expected);
    const int64_t now = now_us();
    samples_add(&turn_times, now - stream->began);
    if (++stream->turns < work.turns && (!work.duration || now - started < work.duration)) {
        begin_turn(stream);
    } else if (++finished == work.streams) {
        printf("{\"turns\":%zu,\"started\":%jd,\"ended\":%jd", turn_times.count, (intmax_t)started,
               (intmax_t)now);
        samples_print(&first_delays, "first");
        samples_print(&later_delays, "later");
        samples_print(&turn_times, "turn");
        puts("}");
        tb_loop_stop();
    }
}

static bool take_setting(const char *argument) {
    for (size_t i = 0; i < TB_COUNT(settings); i++) {
        if (tb_str_starts(tb_str(argument), settings[i].prefix)) {
            *settings[i].value = strtol(argument + strlen(settings[i].prefix), NULL, 10);
            return true;
        }
    }
    return false;
}

static tb_str_t prose(tb_buf_t *text, long size) {
    while (text->len < (size_t)size)
        tb_buf_puts(text, "Say what the report means for the next quarter, in plain words. ");
    text->len = (size_t)size;
    return tb_buf_str(text);
}

static void write_prompts(void) {
    static tb_buf_t system, message;
    work.system = prose(&system, work.system_size);
    prose(&message, work.message_size);
    tb_buf_printf(&message, "%c%ld %ld %ld %ld %d", PLAN_MARK, work.plan.deltas, work.plan.tokens,
                  work.plan.interval, work.plan.hold, work.result_size > 0);
    work.message = tb_buf_str(&message);
}

int main(int argc, char **argv) {
    tb_log_set_name("load");
    int at = 1;
    while (at < argc && take_setting(argv[at]))
        at++;
    for (size_t i = 0; at + 1 < argc && i < TB_COUNT(protocols); i++)
        if (strcmp(argv[at], protocols[i]->name) == 0)
            protocol = protocols[i];
    if (!protocol || work.streams < 1)
        tb_die("usage: load [SETTING=NUMBER]... http|grpc|socket ARGUMENT...");
    signal(SIGPIPE, SIG_IGN);
    setvbuf(stdout, NULL, _IOLBF, 0);
    write_prompts();
    protocol->prepare(argv + at + 1, argc - at - 1);
    stream_t *streams = tb_alloc((size_t)work.streams * sizeof *streams);
    puts("ready");
    if (getchar() == EOF)
        tb_die("the input ended before the start");

    started = now_us();
    for (long i = 0; i < work.streams; i++) {
        streams[i].index = i;
        tb_timer_set(tb_timer_new(begin_turn, &streams[i]), work.spread * i / work.streams / 1000);
    }
    tb_loop_run();
    /* The exit closes the connections. */
    _Exit(0);
}
