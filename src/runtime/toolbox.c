#include "runtime/toolbox.h"

#include "core/file.h"
#include "core/log.h"
#include "core/loop.h"
#include "core/utf8.h"
#include "history/invalid_call.h"
#include "runtime/files.h"
#include "runtime/shell.h"
#include "json/json.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Including the NUL. This is Linux's limit for one argument. */
#define COMMAND_MAX (128 * TB_KIB)
#define RESULTS_JSON_MAX (15 * TB_MIB) /* The rest of a frame is for the prompt and the tools. */
/* Room for a result's JSON keys, and for a truncation marker longer than the limit. */
#define RESULT_JSON_OVERHEAD 256
#define JSON_GROWTH_MAX 6   /* A control character takes six bytes in JSON. */
#define TEXT_RESERVE TB_MIB /* What images and PDFs leave for the text of later results. */

typedef struct {
    tb_round_t *round;
    const tb_tool_call_t *call;
    tb_message_t *result;
    tb_clip_t output;
    tb_shell_t *command;
} run_t;

struct tb_round {
    const tb_toolbox_t *toolbox;
    tb_pool_t *pool;
    const char *refusal;
    run_t *runs;
    tb_message_t *results;
    size_t count, started, ended;
    size_t room; /* The bytes of JSON that are left for the content of results. */
    tb_timer_t *step;
    tb_round_must_wait_t *must_wait;
    bool has_waited; /* For the call that starts next. */
    tb_round_done_t *done;
    void *ctx;
};

/* ---- Ending a call ---- */

static void end_run_with(run_t *run, tb_block_t content, bool ok) {
    tb_round_t *round = run->round;
    tb_block_t *block = TB_NEW(round->pool, tb_block_t, 1);
    *block = content;
    *run->result = (tb_message_t){TB_TOOL, block, 1, .call_id = run->call->id, .is_error = !ok};
    const size_t size =
        content.type != TB_TEXT ? content.data.len / 3 * 4 : tb_json_size(content.data);
    round->room -= size < round->room ? size : round->room;
    tb_clip_free(&run->output);
    run->command = NULL;
    round->ended++;
    tb_timer_set(round->step, 0);
}

static void end_run(void *ctx, bool ok) {
    run_t *run = ctx;
    const tb_str_t text = tb_clip_finish(&run->output, run->round->pool);
    end_run_with(run, (tb_block_t){TB_TEXT, .data = text}, ok);
}

static void fail_run(run_t *run, const char *cause, tb_str_t subject) {
    tb_clip_add(&run->output, tb_str(cause));
    tb_clip_add(&run->output, subject);
    end_run(run, false);
}

/* `cause` is NULL after success. */
static void end_file_run(run_t *run, const char *verb, tb_str_t path, const tb_err_t *cause) {
    if (cause) {
        tb_clip_free(&run->output);
        const tb_str_t parts[] = {TB_STR("failed to "), tb_str(verb),       TB_STR(" "), path,
                                  TB_STR(": "),         tb_str(cause->text)};
        for (size_t i = 0; i < TB_COUNT(parts); i++)
            tb_clip_add(&run->output, parts[i]);
    }
    end_run(run, !cause);
}

/* ---- The tools ---- */

/* In seconds, or 0. Some models put the number in quotes. */
static double asked_timeout(const tb_json_t *input) {
    char text[32];
    tb_str_copy(text, sizeof text, tb_json_get_string(input, "timeout"));
    char *end;
    const double quoted = strtod(text, &end);
    return end > text && !*end ? quoted : tb_json_number(tb_json_get(input, "timeout"));
}

/* Each tool gets its first parameter as a NUL-terminated string with no NUL inside. */
static void run_bash(run_t *run, tb_str_t command, const tb_json_t *input) {
    if (command.len >= COMMAND_MAX) {
        fail_run(run, "the command reaches the limit of 128 KiB; put it in a file", TB_STR(""));
        return;
    }
    tb_ms_t limit = run->round->toolbox->bash_timeout;
    const double asked = asked_timeout(input);
    if (asked > 0 && asked < TB_SECONDS(limit))
        limit = tb_ms_from_seconds(asked);
    tb_err_t err;
    run->command = tb_shell_start(command.ptr, limit, &run->output, end_run, run, &err);
    if (!run->command)
        fail_run(run, err.text, TB_STR(""));
}

static void run_read(run_t *run, tb_str_t path, const tb_json_t *input) {
    (void)input;
    const size_t room = run->round->room;
    tb_media_slot_t media = {run->round->pool,
                             .size_max = room > TEXT_RESERVE ? (room - TEXT_RESERVE) / 4 * 3 : 0};
    tb_err_t err;
    const bool ok = tb_files_read(path.ptr, &run->output, &media, &err);
    if (media.block.type != TB_TEXT)
        end_run_with(run, media.block, true);
    else
        end_file_run(run, "read", path, ok ? NULL : &err);
}

static void run_write(run_t *run, tb_str_t path, const tb_json_t *input) {
    tb_err_t err;
    const bool ok =
        tb_files_write(path.ptr, tb_json_get_string(input, "content"), &run->output, &err);
    end_file_run(run, "write", path, ok ? NULL : &err);
}

static void run_list(run_t *run, tb_str_t path, const tb_json_t *input) {
    (void)input;
    tb_err_t err;
    end_file_run(run, "list", path, tb_files_list(path.ptr, &run->output, &err) ? NULL : &err);
}

#define PROPERTY(key, type, text) "\"" key "\":{\"type\":\"" type "\",\"description\":\"" text "\"}"
#define SCHEMA(properties, required)                                                               \
    "{\"type\":\"object\",\"properties\":{" properties "},\"required\":[" required "]}"
#define COMMAND PROPERTY("command", "string", "The command.")
#define TIMEOUT PROPERTY("timeout", "number", "Seconds after which to kill it.")
#define PATH PROPERTY("path", "string", "The path.")
#define CONTENT PROPERTY("content", "string", "The text to write.")
#define COMMAND_FACTS                                                                              \
    ", and get its output and exit code. Each call starts a new shell, with no input, so cd and "  \
    "variables do not carry over."

typedef struct {
    const char *name, *description, *schema;
    const char *required[2]; /* The required parameters. The second may be NULL. */
    void (*run)(run_t *run, tb_str_t first, const tb_json_t *input);
} builtin_t;

static const builtin_t builtins[TB_TOOLBOX_SIZE] = {
    {
        .name = "bash",
        .description = "Run a command with bash -c" COMMAND_FACTS,
        .schema = SCHEMA(COMMAND "," TIMEOUT, "\"command\""),
        .required = {"command"},
        .run = run_bash,
    },
    {
        .name = "read_file",
        .description = "Read a UTF-8 text file, a PDF, or a PNG, JPEG, GIF or WebP image.",
        .schema = SCHEMA(PATH, "\"path\""),
        .required = {"path"},
        .run = run_read,
    },
    {
        .name = "write_file",
        .description = "Create or replace a file. Missing directories are made.",
        .schema = SCHEMA(PATH "," CONTENT, "\"path\",\"content\""),
        .required = {"path", "content"},
        .run = run_write,
    },
    {
        .name = "list_directory",
        .description = "List the names in a directory.",
        .schema = SCHEMA(PATH, "\"path\""),
        .required = {"path"},
        .run = run_list,
    },
};

static const builtin_t *find_builtin(tb_str_t name) {
    for (size_t i = 0; i < TB_COUNT(builtins); i++)
        if (tb_str_is(name, builtins[i].name))
            return &builtins[i];
    return NULL;
}

static bool is_enabled(const tb_toolbox_t *toolbox, tb_str_t name) {
    for (size_t i = 0; i < toolbox->count; i++)
        if (tb_str_eq(name, toolbox->tools[i].name))
            return true;
    return false;
}

static tb_str_t description_of(const builtin_t *builtin) {
    if (builtin->run == run_bash && strcmp(tb_shell_name(), "sh") == 0)
        return TB_STR("Run a POSIX shell command with sh -c" COMMAND_FACTS);
    return tb_str(builtin->description);
}

void tb_toolbox_fill(tb_toolbox_t *toolbox, tb_str_t names) {
    while (names.len > 0) {
        const char *comma = memchr(names.ptr, ',', names.len);
        const size_t len = comma ? (size_t)(comma - names.ptr) : names.len;
        const tb_str_t name = tb_str_trim((tb_str_t){names.ptr, len});
        names = tb_str_skip(names, len + (comma != NULL));
        const builtin_t *builtin = find_builtin(name);
        if (builtin && !is_enabled(toolbox, name))
            toolbox->tools[toolbox->count++] =
                (tb_tool_t){tb_str(builtin->name), description_of(builtin),
                            .parameters = tb_str(builtin->schema)};
        else if (!builtin && name.len > 0)
            tb_log(TB_WARN,
                   "--tools: ignoring the unknown tool \"%.*s\"; use bash, read_file, write_file "
                   "or list_directory",
                   TB_FMT(name));
    }
}

/* ---- Rounds ---- */

/* Later lines are indented, so that a command cannot make up a line that looks like a call. */
static void show_call(const char *tool, tb_str_t subject) {
    tb_buf_t out = {0};
    tb_buf_printf(&out, "[%s] ", tool);
    for (tb_str_t line; tb_str_next_line(&subject, &line);) {
        const size_t room = 4 * (line.len + 1);
        char *end = tb_buf_reserve(&out, room);
        out.len += tb_utf8_escape(end, room, line);
        tb_buf_puts(&out, subject.len > 0 ? "\n    " : "");
    }
    tb_buf_puts(&out, "\n");
    tb_write_all(STDOUT_FILENO, tb_buf_str(&out));
    tb_buf_free(&out);
}

static void run_checked(run_t *run, tb_pool_t *pool, const builtin_t *builtin,
                        const tb_json_t *input) {
    const size_t required_count = builtin->required[1] ? 2 : 1;
    for (size_t i = 0; i < required_count; i++) {
        if (!tb_json_is(tb_json_get(input, builtin->required[i]), TB_JSON_STRING)) {
            fail_run(run, "missing required parameter: ", tb_str(builtin->required[i]));
            return;
        }
    }
    const tb_str_t first = tb_pool_copy(pool, tb_json_get_string(input, builtin->required[0]));
    if (strlen(first.ptr) < first.len) {
        fail_run(run, "parameter holds a NUL character: ", tb_str(builtin->required[0]));
        return;
    }
    if (run->round->toolbox->shows_calls)
        show_call(builtin->name, first);
    builtin->run(run, first, input);
}

/* The calls that have not ended share the room that is left. */
static size_t output_limit(const tb_round_t *round) {
    const size_t share = round->room / JSON_GROWTH_MAX / (round->count - round->ended);
    return share < round->toolbox->output_max ? share : round->toolbox->output_max;
}

static void start_run(run_t *run) {
    run->output.limit = output_limit(run->round);
    const tb_str_t name = run->call->name;
    const builtin_t *builtin = find_builtin(name);
    if (run->round->refusal) {
        fail_run(run, run->round->refusal, TB_STR(""));
    } else if (tb_str_is(name, TB_INVALID_CALL)) {
        fail_run(run, "The call could not be read. " TB_INVALID_CALL_ADVICE, TB_STR(""));
    } else if (!builtin) {
        fail_run(run, "unknown tool: ", name);
    } else if (!is_enabled(run->round->toolbox, name)) {
        fail_run(run, "tool not enabled: ", name);
    } else {
        tb_err_t err;
        tb_pool_t *pool = tb_pool_new();
        const tb_json_t *input = tb_json_read(pool, run->call->input, &err);
        run_checked(run, pool, builtin, input);
        tb_pool_free(pool);
    }
}

/* A call starts only after the one before it has ended, since it may depend on that one's effects.
 * The event loop polls in between, so a cancellation that has arrived is seen first. */
static void step(void *ctx) {
    tb_round_t *round = ctx;
    if (round->ended == round->count) {
        tb_timer_free(round->step);
        round->done(round->ctx, round->results, round->count);
    } else if (round->started == round->ended) {
        round->has_waited =
            !round->has_waited && !round->refusal && round->must_wait(round->ctx, round->started);
        if (!round->has_waited)
            start_run(&round->runs[round->started++]);
    }
}

void tb_round_resume(tb_round_t *round) {
    tb_timer_set(round->step, 0);
}

static size_t room_for_results(const tb_tool_call_t *calls, size_t count) {
    size_t taken = 0;
    for (size_t i = 0; i < count; i++)
        taken += RESULT_JSON_OVERHEAD + tb_json_size(calls[i].id);
    return taken < RESULTS_JSON_MAX ? RESULTS_JSON_MAX - taken : 0;
}

tb_round_t *tb_round_start(const tb_toolbox_t *toolbox, tb_pool_t *pool, const tb_message_t *answer,
                           const char *refusal, tb_round_must_wait_t *must_wait,
                           tb_round_done_t *done, void *ctx) {
    const size_t count = answer->call_count;
    const tb_tool_call_t *calls =
        tb_message_copy(pool, &(tb_message_t){.calls = answer->calls, .call_count = count}).calls;
    tb_round_t *round = TB_NEW(pool, tb_round_t, 1);
    *round = (tb_round_t){.toolbox = toolbox,
                          .pool = pool,
                          .refusal = refusal,
                          .runs = TB_NEW(pool, run_t, count),
                          .results = TB_NEW(pool, tb_message_t, count),
                          .count = count,
                          .room = room_for_results(calls, count),
                          .step = tb_timer_new(step, round),
                          .must_wait = must_wait,
                          .done = done,
                          .ctx = ctx};
    for (size_t i = 0; i < count; i++)
        round->runs[i] = (run_t){round, &calls[i], .result = &round->results[i]};
    tb_timer_set(round->step, 0);
    return round;
}

void tb_round_stop(tb_round_t *round) {
    round->refusal = "Not run: the task was cancelled.";
    if (round->started > round->ended)
        tb_shell_stop(round->runs[round->ended].command);
    else
        tb_round_resume(round);
}

void tb_round_cancel(tb_round_t *round) {
    if (!round)
        return;
    for (size_t i = 0; i < round->started; i++) {
        tb_shell_cancel(round->runs[i].command);
        tb_clip_free(&round->runs[i].output);
    }
    tb_timer_free(round->step);
}
