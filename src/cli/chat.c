#include "cli/chat.h"

#include "cli/chat_options.h"
#include "cli/chat_prompt.h"
#include "cli/chat_turn.h"
#include "cli/draft.h"
#include "cli/line_editor.h"
#include "cli/screen.h"
#include "core/crypto.h"
#include "core/utf8.h"

#include <getopt.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define DEFAULT_ADDRESS "127.0.0.1:9090"

enum { EXIT_USAGE = 2, EXIT_INTERRUPTED = 128 + SIGINT };

static const char usage[] =
    "usage: tightbeam chat [OPTION]... [--] [TEXT]...\n"
    "Runs one turn with TEXT or piped input, or else opens a prompt.\n"
    "\n"
    "  --controller ADDR    HOST:PORT, https://HOST:PORT or unix:PATH\n"
    "                       (default: $TIGHTBEAM_CONTROLLER_ADDR, else " DEFAULT_ADDRESS ")\n"
    "  --model NAME         the model (default: the conversation's last one)\n"
    "  --conversation NAME  the conversation (default: default)\n"
    "  --system TEXT        the system prompt (default: the conversation's last one)\n"
    "  --image FILE         attach a PNG, JPEG, GIF or WebP image; may be repeated\n"
    "  --file FILE          attach a PDF, a text file or an image; may be repeated\n"
    "  --no-tools           withdraw the tools that the conversation remembers\n"
    "  --token-file FILE    send the bearer token in FILE\n"
    "  --tls                use TLS, trusting the system's CAs\n"
    "  --ca-file FILE       use TLS, trusting the CAs in FILE\n"
    "  --cert-file FILE     use TLS, and show the client certificate in FILE\n"
    "  --key-file FILE      that certificate's key\n"
    "  -h, --help           print this help\n"
    "\n"
    "Options for the model (default: its settings):\n"
    "  --temperature N           from 0 to 2\n"
    "  --top-p N                 from 0 to 1\n"
    "  --max-tokens N            the longest answer, with its reasoning\n"
    "  --stop TEXT               end the answer before TEXT; may be repeated\n"
    "  --tool-choice CHOICE      auto, none or any\n"
    "  --tool-name NAME          the model must call this tool\n"
    "  --single-tool-call        allow no parallel calls\n"
    "  --schema FILE             answer in JSON that fits the JSON Schema in FILE\n"
    "  --json-object             answer with any JSON object\n"
    "  --reasoning-effort LEVEL  " TB_EFFORT_RULE "\n"
    "  --show-reasoning          print the reasoning to stderr as it streams\n"
    "\n"
    "At the prompt, /help lists the commands.\n";

typedef struct {
    bool wants_help;
    tb_controller_t controller;
    tb_pool_t *pool;      /* For the request's options. */
    tb_request_t request; /* The fields that every turn's request shares. */
    tb_draft_t draft;
} chat_t;

static int report(const tb_err_t *err, int status) {
    tb_screen_note("%s", err->text);
    return status;
}

/* Leaves `optind` at the first word of the text. */
static bool read_options(chat_t *chat, int argc, char **argv, tb_err_t *err) {
    static const struct option own_flags[] = {
        {"controller", required_argument, NULL, 'a'},
        {"model", required_argument, NULL, 'm'},
        {"conversation", required_argument, NULL, 'c'},
        {"system", required_argument, NULL, 's'},
        {"image", required_argument, NULL, 'i'},
        {"file", required_argument, NULL, 'f'},
        {"no-tools", no_argument, NULL, 'n'},
        {"token-file", required_argument, NULL, 'k'},
        {"tls", no_argument, NULL, 't'},
        {"ca-file", required_argument, NULL, 'r'},
        {"cert-file", required_argument, NULL, 'E'},
        {"key-file", required_argument, NULL, 'Y'},
        {"help", no_argument, NULL, 'h'},
    };
    struct option options[TB_COUNT(own_flags) + TB_CHAT_OPTION_COUNT + 1] = {0};
    tb_chat_options_list_flags(mempcpy(options, own_flags, sizeof own_flags));
    const char *address = getenv("TIGHTBEAM_CONTROLLER_ADDR");
    chat->controller.address = address && *address ? address : DEFAULT_ADDRESS;
    argv[0] = "tightbeam"; /* getopt starts its error messages with this name. */
    optind = 0;
    for (int option, row = 0; (option = getopt_long(argc, argv, "h", options, &row)) != -1;) {
        switch (option) {
        case 'a':
            chat->controller.address = optarg;
            break;
        case 'm':
            chat->request.model = tb_str(optarg);
            break;
        case 'c':
            chat->request.conversation = tb_str(optarg);
            break;
        case 's':
            chat->request.has_system = true;
            chat->request.system = tb_str(optarg);
            break;
        case 'i':
            if (!tb_draft_attach_image(&chat->draft, optarg, err))
                return false;
            break;
        case 'f':
            if (!tb_draft_attach_file(&chat->draft, optarg, err))
                return false;
            break;
        case 'n':
            chat->request.has_tools = true;
            break;
        case TB_CHAT_OPTION_FLAG:
            if (!tb_chat_options_set(chat->pool, &chat->request.options, tb_str(options[row].name),
                                     optarg, err))
                return false;
            break;
        case 'k':
            chat->controller.token_file = optarg;
            break;
        case 't':
            chat->controller.tls = true;
            break;
        case 'r':
            chat->controller.ca_file = optarg;
            break;
        case 'E':
            chat->controller.cert_file = optarg;
            break;
        case 'Y':
            chat->controller.key_file = optarg;
            break;
        case 'h':
            chat->wants_help = true;
            return true;
        default:
            return tb_fail(err, "see \"tightbeam chat -h\"; put -- before text that has a word "
                                "starting with -");
        }
    }
    return tb_chat_options_check(&chat->request.options, err);
}

static tb_chat_turn_result_t send_message(chat_t *chat, tb_str_t text) {
    tb_message_t message = tb_draft_message(&chat->draft, text);
    tb_request_t request = chat->request;
    const tb_id_t id = tb_random_id();
    request.request_id = tb_str(id.hex);
    request.messages = &message;
    request.message_count = 1;
    return tb_chat_turn_run(&chat->controller, request);
}

static bool read_text(const chat_t *chat, char **words, tb_buf_t *text, tb_err_t *err) {
    if (!tb_draft_read_text(words, text, err))
        return false;
    if (tb_utf8_blank(tb_buf_str(text)) && chat->draft.file_count == 0)
        return tb_fail(err, "there is nothing to send; give TEXT, or pipe it in");
    return true;
}

static int run_once(chat_t *chat, char **words) {
    tb_err_t err;
    tb_buf_t text = {0};
    tb_chat_turn_result_t result = TB_CHAT_FAILED;
    if (read_text(chat, words, &text, &err) && tb_controller_open(&chat->controller, &err))
        result = send_message(chat, tb_buf_str(&text));
    else
        tb_screen_note("%s", err.text);
    tb_buf_free(&text);
    if (result == TB_CHAT_INTERRUPTED)
        return EXIT_INTERRUPTED;
    return result == TB_CHAT_ANSWERED ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int run_prompt(chat_t *chat) {
    tb_err_t err;
    tb_line_editor_t *editor = tb_line_editor_open(&err);
    int status = EXIT_SUCCESS;
    if (!editor || !tb_controller_open(&chat->controller, &err))
        status = report(&err, EXIT_FAILURE);
    else if (!tb_chat_prompt_run(&chat->controller, editor, chat->request, &chat->draft))
        status = EXIT_FAILURE;
    tb_line_editor_close(editor);
    return status;
}

int tb_chat_main(int argc, char **argv) {
    chat_t chat = {.pool = tb_pool_new()};
    tb_err_t err;
    int status = EXIT_SUCCESS;
    if (!read_options(&chat, argc, argv, &err))
        status = report(&err, EXIT_USAGE);
    else if (chat.wants_help)
        fputs(usage, stdout);
    else if (optind == argc && isatty(STDIN_FILENO))
        status = run_prompt(&chat);
    else
        status = run_once(&chat, argv + optind);
    tb_client_close(chat.controller.client);
    tb_draft_clear(&chat.draft);
    tb_pool_free(chat.pool);
    return status;
}
