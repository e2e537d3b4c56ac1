#include "cli/chat_prompt.h"

#include "cli/chat_options.h"
#include "cli/chat_turn.h"
#include "cli/screen.h"
#include "conf/catalog.h"
#include "core/crypto.h"
#include "core/utf8.h"
#include "history/layout.h"
#include "history/options_json.h"

#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

#define NEW_NAME_DIGITS 8
#define HINT "/help lists the commands, /image FILE attaches an image"

typedef struct {
    tb_controller_t *controller;
    tb_pool_t *pool; /* For what commands put in `request`. */
    tb_request_t request;
    tb_draft_t *draft;
    tb_chat_turn_result_t last;
    /* The last message, until it has an answer. */
    struct {
        bool is_kept;
        tb_id_t request_id; /* A retry has the same, so that the message is not doubled. */
        tb_buf_t text;
        tb_draft_t files; /* Empty if the message never left; they are then still in `draft`. */
    } unanswered;
    bool is_leaving;
} prompt_t;

/* ---- Messages ---- */

static void forget_unanswered(prompt_t *prompt) {
    prompt->unanswered.is_kept = false;
    tb_buf_free(&prompt->unanswered.text);
    tb_draft_clear(&prompt->unanswered.files);
}

static void run_turn(prompt_t *prompt, tb_draft_t *files, tb_str_t text) {
    tb_message_t message = tb_draft_message(files, text);
    tb_request_t request = prompt->request;
    request.request_id = tb_str(prompt->unanswered.request_id.hex);
    request.messages = &message;
    request.message_count = 1;
    prompt->last = tb_chat_turn_run(prompt->controller, request);
    if (prompt->last == TB_CHAT_INTERRUPTED)
        tb_screen_note("turn cancelled");
    if (files == prompt->draft && prompt->last != TB_CHAT_UNAVAILABLE) {
        tb_draft_clear(&prompt->unanswered.files);
        prompt->unanswered.files = *files;
        *files = (tb_draft_t){0};
    }
    if (prompt->last == TB_CHAT_ANSWERED)
        forget_unanswered(prompt);
    /* The old id would only replay the empty answer from the log. */
    if (prompt->last == TB_CHAT_NO_TEXT)
        prompt->unanswered.request_id = tb_random_id();
}

static void send_message(prompt_t *prompt, tb_str_t text) {
    forget_unanswered(prompt);
    prompt->unanswered.is_kept = true;
    prompt->unanswered.request_id = tb_random_id();
    tb_buf_add(&prompt->unanswered.text, text);
    run_turn(prompt, prompt->draft, text);
}

/* ---- Commands. Each gets the rest of its line, which may be empty. ---- */

static void retry(prompt_t *prompt, const char *unused) {
    (void)unused;
    if (!prompt->unanswered.is_kept) {
        tb_screen_note("no message is waiting for an answer, so there is nothing to retry");
        return;
    }
    tb_draft_t *files = &prompt->unanswered.files;
    run_turn(prompt, files->file_count > 0 ? files : prompt->draft,
             tb_buf_str(&prompt->unanswered.text));
}

/* No shell has seen the name, so ~/ is expanded here. */
static const char *expand_home(const prompt_t *prompt, const char *name) {
    const char *home = tb_str_starts(tb_str(name), "~/") ? getenv("HOME") : NULL;
    return home ? tb_pool_printf(prompt->pool, "%s%s", home, name + 1).ptr : name;
}

static void attach(prompt_t *prompt, const char *name,
                   bool (*add)(tb_draft_t *draft, const char *path, tb_err_t *err)) {
    const char *path = expand_home(prompt, name);
    tb_err_t err;
    if (add(prompt->draft, path, &err))
        tb_screen_note("%s goes with your next message", path);
    else
        tb_screen_note("%s", err.text);
}

static void attach_image(prompt_t *prompt, const char *name) {
    if (*name)
        attach(prompt, name, tb_draft_attach_image);
    else
        tb_screen_note("/image needs a file, as in /image ~/cat.png");
}

static void attach_file(prompt_t *prompt, const char *name) {
    if (*name)
        attach(prompt, name, tb_draft_attach_file);
    else
        tb_screen_note("/file needs a file, as in /file ~/report.pdf");
}

static void choose_model(prompt_t *prompt, const char *name) {
    if (*name && !tb_is_name(name)) {
        tb_screen_note("a model's name has only letters, digits and \"._-\"; use its name in the "
                       "controller's configuration");
        return;
    }
    if (*name)
        prompt->request.model = tb_str(name);
    if (prompt->request.model.len > 0)
        tb_screen_note("messages go to the model \"%.*s\"", TB_FMT(prompt->request.model));
    else
        tb_screen_note("messages go to the conversation's last model, or else the default one; "
                       "/model NAME picks another");
}

static void choose_conversation(prompt_t *prompt, const char *name) {
    if (*name && !tb_conversation_name_valid(tb_str(name))) {
        tb_screen_note("a conversation's name has up to %d letters, digits, _ and -; write another",
                       TB_CONVERSATION_NAME_MAX);
        return;
    }
    if (*name) {
        prompt->request.conversation = tb_str(name);
        forget_unanswered(prompt);
    }
    const tb_str_t chosen = prompt->request.conversation;
    tb_screen_note("you are in the conversation \"%.*s\"",
                   TB_FMT(chosen.len > 0 ? chosen : TB_STR(TB_DEFAULT_CONVERSATION)));
}

static void begin_conversation(prompt_t *prompt, const char *unused) {
    (void)unused;
    choose_conversation(
        prompt, tb_pool_printf(prompt->pool, "chat-%.*s", NEW_NAME_DIGITS, tb_random_id().hex).ptr);
}

static void leave(prompt_t *prompt, const char *unused) {
    (void)unused;
    prompt->is_leaving = true;
}

static tb_str_t first_word(tb_str_t line) {
    size_t len = 0;
    while (len < line.len && !strchr(" \t\n", line.ptr[len]))
        len++;
    return (tb_str_t){line.ptr, len};
}

static void show_options(prompt_t *prompt) {
    const tb_str_t text = tb_options_text(prompt->pool, &prompt->request.options);
    if (text.len > 0)
        tb_screen_note("messages go with the options %.*s", TB_FMT(text));
    else
        tb_screen_note("no option is set; set one as in /set temperature 0.2");
}

static void adopt_options(prompt_t *prompt, const tb_options_t *options, bool ok, tb_err_t *err) {
    if (!ok || !tb_chat_options_check(options, err)) {
        tb_screen_note("%s", err->text);
        return;
    }
    prompt->request.options = *options;
    show_options(prompt);
}

static void set_option(prompt_t *prompt, const char *line) {
    const tb_str_t name = first_word(tb_str(line));
    const char *value = line + name.len + strspn(line + name.len, " \t");
    if (tb_str_is(name, "schema"))
        value = expand_home(prompt, value);
    tb_options_t options = prompt->request.options;
    tb_err_t err;
    const bool ok = name.len == 0 ||
                    tb_chat_options_set(prompt->pool, &options, name, *value ? value : NULL, &err);
    adopt_options(prompt, &options, ok, &err);
}

static void unset_option(prompt_t *prompt, const char *name) {
    tb_options_t options = *name ? prompt->request.options : (tb_options_t){0};
    tb_err_t err;
    const bool ok = !*name || tb_chat_options_unset(prompt->pool, &options, tb_str(name), &err);
    adopt_options(prompt, &options, ok, &err);
}

static void show_help(prompt_t *prompt, const char *unused);

typedef struct {
    const char *name;
    const char *argument; /* NULL if it takes none. */
    const char *help;
    void (*run)(prompt_t *prompt, const char *argument);
} command_t;

static const command_t commands[] = {
    {"/help", NULL, "lists the commands", show_help},
    {"/image", "FILE", "attaches an image to your next message", attach_image},
    {"/file", "FILE", "attaches a PDF, a text file or an image", attach_file},
    {"/retry", NULL, "sends the last message again, if it got no answer", retry},
    {"/model", "[NAME]", "shows or changes the model", choose_model},
    {"/set", "[NAME]", "shows the options, or sets one, as in /set temperature 0.2", set_option},
    {"/unset", "[NAME]", "clears an option, or all of them", unset_option},
    {"/conversation", "[NAME]", "shows or changes the conversation", choose_conversation},
    {"/new", NULL, "begins an empty conversation, and keeps this one", begin_conversation},
    {"/quit", NULL, "leaves, as Ctrl-D does", leave},
    {"/exit", NULL, "does the same", leave},
};

static void show_help(prompt_t *prompt, const char *unused) {
    (void)prompt, (void)unused;
    for (size_t i = 0; i < TB_COUNT(commands); i++)
        tb_screen_note("%-13s %-6s  %s", commands[i].name,
                       commands[i].argument ? commands[i].argument : "", commands[i].help);
    tb_screen_note("to send a line that looks like a command, double its slash: //help");
}

/* ---- Lines ---- */

/* A command is one line that starts with a slash and a word. So "/etc/hosts is broken" is none. */
static bool looks_like_command(tb_str_t line) {
    return tb_str_starts(line, "/") && !tb_str_has(line, "\n") &&
           tb_str_is_word(tb_str_skip(first_word(line), 1), "?_-");
}

static const command_t *find_command(const char *name) {
    for (size_t i = 0; i < TB_COUNT(commands); i++)
        if (strcasecmp(name, commands[i].name) == 0)
            return &commands[i];
    return NULL;
}

/* Returns false if the line is a message after all, as "/tmp is full" is. */
static bool run_command(prompt_t *prompt, tb_str_t line) {
    const tb_str_t name = tb_pool_copy(prompt->pool, first_word(line));
    const tb_str_t argument = tb_pool_copy(prompt->pool, tb_str_trim(tb_str_skip(line, name.len)));
    const command_t *command = find_command(name.ptr);
    if (!command && argument.len > 0 && access(name.ptr, F_OK) == 0)
        return false;
    if (!command)
        tb_screen_note("%s is not a command; to send the line, start it with //; " HINT, name.ptr);
    else if (argument.len > 0 && !command->argument)
        tb_screen_note("%s takes nothing after it; to send the line, start it with //", name.ptr);
    else
        command->run(prompt, argument.ptr);
    return true;
}

static void handle_line(prompt_t *prompt, tb_str_t line) {
    const tb_str_t trimmed = tb_str_trim(line);
    if (tb_utf8_blank(line) || (looks_like_command(trimmed) && run_command(prompt, trimmed)))
        return;
    const bool is_escaped = tb_str_starts(trimmed, "/") &&
                            looks_like_command(tb_str_skip(trimmed, 1)) &&
                            first_word(trimmed).len > strlen("//");
    send_message(prompt, is_escaped ? tb_str_skip(trimmed, 1) : line);
}

bool tb_chat_prompt_run(tb_controller_t *controller, tb_line_editor_t *editor, tb_request_t request,
                        tb_draft_t *draft) {
    prompt_t prompt = {controller, tb_pool_new(), request, draft, .last = TB_CHAT_ANSWERED};
    tb_screen_note(HINT ", Ctrl-C cancels a turn, Ctrl-D or /quit leaves");
    for (tb_str_t line; !prompt.is_leaving && prompt.last != TB_CHAT_NO_OUTPUT &&
                        tb_line_editor_read(editor, &line);)
        handle_line(&prompt, line);
    forget_unanswered(&prompt);
    tb_pool_free(prompt.pool);
    return prompt.last == TB_CHAT_ANSWERED || prompt.last == TB_CHAT_INTERRUPTED;
}
