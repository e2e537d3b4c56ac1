/* The engine on its rig and the providers without their network, steered by driver.py. A command
 * and a reply are each a count of words, then each word's length and bytes; counts and lengths are
 * native 32-bit numbers. The table at the end lists the commands. */
#include "promise.h"
#include "provider/cloud.h"
#include "provider/completion.h"
#include "support/rig.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define TARGETS_MAX 8
#define WORDS_MAX 8
#define ITEMS_MAX 128 /* Of any list in a request. */
#define MAX_TOKENS 2000

static struct {
    tb_target_t targets[TARGETS_MAX];
    tb_str_t extras[TARGETS_MAX];
    tb_cutbacks_t cutbacks[TARGETS_MAX];       /* Beside those that the engine asks for. */
    tb_completion_t *completions[TARGETS_MAX]; /* One for each target, for the latest assignment. */
    size_t target_count;
    tb_completion_t *answering;
    tb_request_t request; /* The one that is being put together. */
    rig_agent_t *agent;
    rig_job_t *job;
    unsigned ids;
} run;

static tb_buf_t reply;
static uint32_t reply_words;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's name. */
tb_id_t __wrap_tb_random_id(void);
tb_id_t __wrap_tb_random_id(void) {
    tb_id_t id;
    snprintf(id.hex, sizeof id.hex, "%08x%024d", ++run.ids, 0);
    return id;
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

static void say(tb_str_t word) {
    const uint32_t len = (uint32_t)word.len;
    tb_buf_add(&reply, TB_BYTES_OF(len));
    tb_buf_add(&reply, word);
    reply_words++;
}

static size_t number(tb_str_t word) {
    return strtoul(word.ptr, NULL, 10);
}

/* ---- The providers ---- */

static void add_target(const tb_str_t *args) {
    assert_true(run.target_count < TARGETS_MAX);
    run.extras[run.target_count] = args[3];
    run.cutbacks[run.target_count] = (tb_cutbacks_t)number(args[4]);
    tb_target_t *target = &run.targets[run.target_count++];
    *target = (tb_target_t){
        .provider = tb_provider_find(args[0]), .model = args[1], .max_tokens = MAX_TOKENS};
    assert_non_null(target->provider);
    target->is_api_listed = tb_str_is(args[5], "responses");
    target->protocols = target->is_api_listed ? 1U << TB_PROTOCOL_RESPONSES : 0;
    assert_true(tb_url_parse(rig.pool, args[2].ptr, &target->base_url, &(tb_err_t){0}));
}

static void relay(void *ctx, const tb_event_t *event) {
    (void)ctx;
    tb_result_stream_event(&run.job->stream, event);
}

static void encode_for_all(const tb_assignment_t *assignment) {
    say(tb_str(broken_promise(assignment)));
    for (size_t i = 0; i < run.target_count; i++) {
        tb_completion_free(run.completions[i]);
        run.completions[i] = tb_completion_new(rig.pool, &run.targets[i], relay, NULL);
        tb_assignment_t own = *assignment;
        own.extra = run.extras[i];
        own.cutbacks |= run.cutbacks[i];
        tb_post_t post;
        assert_true(tb_completion_begin(run.completions[i], &own, &post));
        say(tb_str(post.url));
        say(tb_str(tb_cloud_key_prefix(&run.targets[i])));
        say(tb_str(post.headers ? post.headers[0] : ""));
        say(tb_buf_str(&post.body));
        tb_buf_free(&post.body);
    }
}

static void take(const tb_str_t *args) {
    (void)args;
    rig_disk();
    for (size_t i = 0; i < rig.conf->model_count; i++)
        if (tb_engine_model_stats(rig.engine, &rig.conf->models[i]).now.waiting_turns > 0)
            run.job = rig_take(rig.conf->models[i].name);
}

static void respond(const tb_str_t *args) {
    run.answering = run.completions[number(args[0])];
    tb_completion_head(run.answering, (int)number(args[1]), "");
    tb_completion_feed(run.answering, args[2]);
}

static void end_response(const tb_str_t *args) {
    (void)args;
    tb_completion_end(run.answering, NULL);
    relay(NULL, tb_completion_ending(run.answering));
}

static void lose_job(const tb_str_t *args) {
    (void)args;
    tb_result_stream_lost(&run.job->stream);
}

/* ---- The agent ---- */

/* Makes room for one more item in a list of the request, and returns the list. */
static void *with_room(void *items, size_t count, size_t item_size) {
    assert_true(count < ITEMS_MAX);
    return count > 0 ? items : tb_pool_alloc_raw(rig.pool, ITEMS_MAX * item_size);
}

static tb_message_t *last_message(void) {
    assert_true(run.request.message_count > 0);
    return &run.request.messages[run.request.message_count - 1];
}

static void set_system(const tb_str_t *args) {
    run.request.has_system = true;
    run.request.system = args[0];
}

static void add_tool(const tb_str_t *args) {
    tb_request_t *request = &run.request;
    request->tools = with_room(request->tools, request->tool_count, sizeof(tb_tool_t));
    request->tools[request->tool_count++] = (tb_tool_t){args[0], args[1], .parameters = args[2]};
}

static void add_message(const tb_str_t *args) {
    tb_request_t *request = &run.request;
    request->messages = with_room(request->messages, request->message_count, sizeof(tb_message_t));
    request->messages[request->message_count++] =
        (tb_message_t){tb_role_parse(args[0]), .call_id = args[1], .is_error = number(args[2]),
                       .agent = args[3], .provider_state = args[4]};
}

static void add_block(const tb_str_t *args) {
    tb_message_t *msg = last_message();
    const tb_block_type_t type = tb_str_is(args[0], "text")    ? TB_TEXT
                                 : tb_str_is(args[0], "image") ? TB_IMAGE
                                 : tb_str_is(args[0], "pdf")   ? TB_PDF
                                                               : TB_BLOCK_UNKNOWN;
    msg->blocks = with_room(msg->blocks, msg->block_count, sizeof(tb_block_t));
    msg->blocks[msg->block_count++] = (tb_block_t){type, args[1], .media_type = args[2]};
}

static void add_call(const tb_str_t *args) {
    tb_message_t *msg = last_message();
    msg->calls = with_room(msg->calls, msg->call_count, sizeof(tb_tool_call_t));
    msg->calls[msg->call_count++] = (tb_tool_call_t){args[0], args[1], .input = args[2]};
}

static void ask(const tb_str_t *args) {
    run.request.model = args[0];
    run.request.agent = args[1];
    run.request.request_id = args[2];
    run.request.finish = number(args[3]);
    run.agent = rig_ask("", run.request);
    run.request = (tb_request_t){0};
}

static void hang_up(const tb_str_t *args) {
    (void)args;
    rig_hang_up(run.agent);
}

static void outcome(const tb_str_t *args) {
    (void)args;
    rig_disk();
    say(tb_buf_str(&run.agent->heard));
    say(tb_str(run.agent->cause.text));
}

static void notice(const tb_str_t *args) {
    (void)args;
    say(tb_str(run.agent->notice.text));
}

/* ---- The world ---- */

static void reset(const tb_str_t *args) {
    (void)args;
    run.agent = rig_reset("");
}

static void crash(const tb_str_t *args) {
    (void)args;
    rig_crash();
}

static void pass(const tb_str_t *args) {
    rig_pass((tb_ms_t)number(args[0]) * TB_SECOND);
}

static void set_context(const tb_str_t *args) {
    rig.conf->models[number(args[0])].context_tokens = number(args[1]);
}

static void reach_append(const tb_str_t *args) {
    rig_disk_loads();
    if (number(args[0]))
        rig_disk_step();
}

static void cut_append(const tb_str_t *args) {
    rig_disk_fails(number(args[0]));
}

static void read_log(const tb_str_t *args) {
    say(tb_str_skip(tb_buf_str(rig_log(TB_DEFAULT_CONVERSATION)), number(args[0])));
}

static void replace_log(const tb_str_t *args) {
    tb_buf_t *log = rig_log(TB_DEFAULT_CONVERSATION);
    rig_crash();
    log->len = 0;
    tb_buf_add(log, args[0]);
}

static void set_up(void) {
    rig_setup(NULL);
    rig.assigned = encode_for_all;
    memset(&run, 0, sizeof run);
}

static void tear_down(void) {
    for (size_t i = 0; i < run.target_count; i++)
        tb_completion_free(run.completions[i]);
    rig_teardown(NULL);
}

/* ---- Commands ---- */

static const struct {
    const char *name;
    void (*run)(const tb_str_t *args);
    bool replies;
} commands[] = {
    {"target", add_target, false},   /* PROVIDER MODEL BASE_URL EXTRA CUTBACKS API */
    {"context", set_context, false}, /* MODEL_INDEX TOKENS */
    /* The parts of a request, and then the request. Blocks and calls go to the last message. */
    {"system", set_system, false},   /* TEXT */
    {"tool", add_tool, false},       /* NAME DESCRIPTION SCHEMA */
    {"message", add_message, false}, /* ROLE CALL_ID IS_ERROR AGENT PROVIDER_STATE */
    {"block", add_block, false},     /* TYPE DATA MEDIA_TYPE */
    {"call", add_call, false},       /* ID NAME INPUT */
    {"ask", ask, false},             /* MODEL AGENT REQUEST_ID FINISH */
    /* Nothing if no turn waits. Else the broken promise, if any, and for each target its URL, the
     * start of its key's header, its other header, and its body. */
    {"take", take, true},
    {"respond", respond, false}, /* TARGET_INDEX STATUS BODY */
    {"end", end_response, false},
    {"lose", lose_job, false},
    {"hang_up", hang_up, false},
    {"outcome", outcome, true}, /* What the agent heard, and the cause of an error. */
    {"notice", notice, true},   /* That came with the outcome. */
    {"reset", reset, false},
    {"crash", crash, false},
    {"pass", pass, false},                 /* SECONDS */
    {"reach_append", reach_append, false}, /* THE_SECOND */
    {"cut", cut_append, false},            /* LINES_KEPT */
    {"read_log", read_log, true},          /* OFFSET */
    {"replace_log", replace_log, false},   /* LINES */
};

/* The words last as long as the rig. False at the end of the input. */
static bool read_command(tb_str_t *words) {
    uint32_t count, len;
    if (fread(&count, sizeof count, 1, stdin) != 1)
        return false;
    assert_in_range(count, 1, WORDS_MAX);
    for (uint32_t i = 0; i < count; i++) {
        assert_int_equal(fread(&len, sizeof len, 1, stdin), 1);
        char *bytes = tb_pool_alloc(rig.pool, len + 1);
        assert_int_equal(fread(bytes, 1, len, stdin), len);
        words[i] = (tb_str_t){bytes, len};
    }
    return true;
}

static void obey(const tb_str_t *words) {
    size_t i = 0;
    while (!tb_str_is(words[0], commands[i].name))
        assert_true(++i < TB_COUNT(commands));
    commands[i].run(words + 1);
    if (!commands[i].replies)
        return;
    fwrite(&reply_words, sizeof reply_words, 1, stdout);
    if (reply.len > 0)
        fwrite(reply.data, 1, reply.len, stdout);
    fflush(stdout);
    reply.len = reply_words = 0;
}

/* The command "new" starts another history. */
int main(void) {
    set_up();
    for (tb_str_t words[WORDS_MAX] = {0}; read_command(words);) {
        if (tb_str_is(words[0], "new")) {
            tear_down();
            set_up();
        } else {
            obey(words);
        }
    }
    tear_down();
    tb_buf_free(&reply);
    return 0;
}
