#include "cli/logs.h"

#include "cli/logs_query.h"
#include "cli/screen.h"
#include "core/file.h"
#include "history/files.h"
#include "history/layout.h"
#include "history/line_reader.h"
#include "history/rebuild.h"
#include "store/reader.h"
#include "store/repair.h"
#include "transcript/text.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define COPY_SIZE (64 * TB_KIB)

/* The search for one turn's request. */
typedef struct {
    uint64_t turn; /* 0 without --request. */
    tb_piece_table_t *table;
    uint64_t last_turn; /* Of the relayed turns so far. */
    bool has_own_turns;
} search_t;

typedef struct {
    char path[PATH_MAX];
    bool follows, shows_reasoning;
    bool is_raw; /* The file's bytes are copied, not formatted. */
    const char *missing_advice;
    tb_line_reader_t reader; /* For a path. */
    tb_log_view_t *log;      /* For a conversation. */
    tb_transcript_t *transcript;
    search_t search;
    int status;
} viewer_t;

/* Frees `text`. Returns false if writing to stdout failed. */
static bool print(viewer_t *viewer, tb_buf_t *text) {
    const bool written = tb_write_all(STDOUT_FILENO, tb_buf_str(text));
    if (!written && errno != EPIPE) {
        tb_err_t err;
        tb_err_set_errno(&err, "cannot write the output");
        viewer->status = tb_screen_fail(&err);
    }
    tb_buf_free(text);
    return written;
}

static bool show_record(viewer_t *viewer, const tb_record_t *record) {
    tb_buf_t text = {0};
    tb_transcript_add_text(viewer->transcript, record, viewer->shows_reasoning, &text);
    return print(viewer, &text);
}

/* ---- --request ---- */

static void print_request(viewer_t *viewer, const tb_record_t *request) {
    tb_buf_t body = {0}, text = {0};
    tb_err_t err;
    if (tb_request_rebuild(viewer->search.table, request, &body, &err)) {
        tb_screen_escape_json(&text, tb_buf_str(&body));
        tb_buf_puts(&text, "\n");
        print(viewer, &text);
    } else {
        tb_err_set(&err,
                   "%s: cannot rebuild the request of turn %" PRIu64 ": %s; restore the log, or "
                   "look for the lines in %s" TB_DAMAGED_SUFFIX,
                   viewer->path, request->turn, err.text, viewer->path);
        viewer->status = tb_screen_fail(&err);
    }
    tb_buf_free(&body);
}

/* Returns false once the request has been found. */
static bool seek_request(viewer_t *viewer, const tb_record_t *record) {
    search_t *search = &viewer->search;
    search->has_own_turns |= !record->relayed && record->type != TB_RECORD_REPAIRED;
    if (!record->relayed)
        return true;
    tb_piece_table_apply(search->table, record);
    if (record->turn > search->last_turn)
        search->last_turn = record->turn;
    if (record->type != TB_RECORD_REQUEST || record->turn != search->turn)
        return true;
    print_request(viewer, record);
    return false;
}

static void report_missing_request(viewer_t *viewer) {
    const search_t *search = &viewer->search;
    viewer->status = 1;
    if (search->last_turn == 0 && search->has_own_turns)
        tb_screen_note("%s is in format 1, which has messages but no request bodies; --request is "
                       "for conversations of the HTTP API, so leave it out",
                       viewer->path);
    else if (search->turn > search->last_turn)
        tb_screen_note("%s has no turn %" PRIu64 "; it has %" PRIu64 " so far", viewer->path,
                       search->turn, search->last_turn);
    else
        tb_screen_note("%s has lost the request of turn %" PRIu64 "; restore the log, or look for "
                       "the line in %s" TB_DAMAGED_SUFFIX,
                       viewer->path, search->turn, viewer->path);
}

static bool parse_turn(const char *text, uint64_t *turn) {
    char *end;
    errno = 0;
    *turn = strtoull(text, &end, 10);
    if (isdigit((unsigned char)text[0]) && *end == '\0' && errno == 0 && *turn > 0)
        return true;
    tb_screen_note("--request takes the number of a turn, from 1, and not \"%s\"", text);
    return false;
}

/* ---- Reading the log ---- */

/* Returns false if nothing more is to be read. */
static bool show_line(viewer_t *viewer, const tb_line_t *line) {
    tb_err_t err;
    const tb_record_t *record = tb_record_decode(line->text, &err);
    if (!record) {
        tb_screen_note("%s:%" PRIu64 ": %s", viewer->path, line->number, err.text);
        viewer->status = 1;
        return true;
    }
    const bool goes_on =
        viewer->search.turn ? seek_request(viewer, record) : show_record(viewer, record);
    tb_record_free(record);
    return goes_on;
}

static bool copy_new_bytes(viewer_t *viewer) {
    for (;;) {
        tb_buf_t bytes = {0};
        const ssize_t count = read(viewer->reader.fd, tb_buf_reserve(&bytes, COPY_SIZE), COPY_SIZE);
        if (count < 0) {
            tb_err_t err;
            tb_err_set_errno(&err, "cannot read %s", viewer->path);
            viewer->status = tb_screen_fail(&err);
        } else {
            bytes.len = (size_t)count;
            viewer->reader.offset += count;
        }
        if (!print(viewer, &bytes) || count <= 0)
            return count == 0;
    }
}

/* Shows the lines up to the current end of the file. Returns false if it stopped before. */
static bool show_new_lines(viewer_t *viewer) {
    if (viewer->is_raw)
        return copy_new_bytes(viewer);
    for (;;) {
        tb_line_t line;
        tb_err_t err;
        if (viewer->log ? !tb_log_view_next_line(viewer->log, &line, &err)
                        : !tb_line_reader_next(&viewer->reader, &line, &err)) {
            tb_screen_note("%s", err.text);
            viewer->status = 1;
            return false;
        }
        if (line.raw.len == 0)
            return true;
        if (viewer->follows && !line.has_newline && tb_line_is_torn(&line)) {
            /* The line is still being written. */
            if (viewer->log)
                tb_log_view_seek(viewer->log, line.offset, line.number - 1);
            else
                tb_line_reader_unread(&viewer->reader, &line);
            return true;
        }
        if (!line.is_blank && !show_line(viewer, &line))
            return false;
    }
}

static void start_transcript(viewer_t *viewer) {
    tb_transcript_free(viewer->transcript);
    viewer->transcript = tb_transcript_new(NULL);
}

/* ---- A log that is named by its path ---- */

static void open_log(viewer_t *viewer) {
    start_transcript(viewer);
    tb_line_reader_free(&viewer->reader);
    tb_close(viewer->reader.fd);
    viewer->reader =
        (tb_line_reader_t){open(viewer->path, O_RDONLY | O_CLOEXEC), .path = viewer->path};
}

static bool was_replaced(const viewer_t *viewer) {
    struct stat opened, at_path;
    return stat(viewer->path, &at_path) == 0 && S_ISREG(at_path.st_mode) &&
           (fstat(viewer->reader.fd, &opened) != 0 || opened.st_ino != at_path.st_ino ||
            at_path.st_size < viewer->reader.offset);
}

static void follow(viewer_t *viewer) {
    struct pollfd output = {.fd = STDOUT_FILENO};
    while (poll(&output, 1, TB_FOLLOW_INTERVAL) <= 0) {
        if (was_replaced(viewer)) {
            if (viewer->reader.fd >= 0)
                tb_screen_note("%s was replaced or shortened; showing it afresh", viewer->path);
            open_log(viewer);
        }
        if (viewer->reader.fd >= 0 && !show_new_lines(viewer))
            return;
    }
}

static void show_log(viewer_t *viewer) {
    if (viewer->reader.fd < 0) {
        const bool waits = viewer->follows && errno == ENOENT;
        tb_err_t err;
        tb_err_set_errno(&err, "cannot read %s", viewer->path);
        tb_screen_note("%s; %s", err.text, waits ? "waiting for it" : viewer->missing_advice);
        if (waits)
            follow(viewer);
        else
            viewer->status = 1;
    } else if (viewer->search.turn) {
        viewer->search.table = tb_piece_table_new(true);
        if (show_new_lines(viewer))
            report_missing_request(viewer);
        tb_piece_table_free(viewer->search.table);
    } else if (show_new_lines(viewer) && viewer->follows) {
        follow(viewer);
    }
}

static int view(viewer_t *viewer) {
    viewer->reader.fd = -1;
    open_log(viewer);
    show_log(viewer);
    tb_transcript_free(viewer->transcript);
    tb_line_reader_free(&viewer->reader);
    tb_close(viewer->reader.fd);
    return viewer->status;
}

static int view_path(const char *path, const tb_logs_options_t *options) {
    viewer_t viewer = {.follows = options->follows,
                       .shows_reasoning = options->shows_reasoning,
                       .missing_advice = "name a log, or a controller's history.dir; for a history "
                                         "in PostgreSQL, give -c FILE --conversation NAME",
                       .search.turn = options->request_turn};
    struct stat status;
    if (stat(path, &status) == 0 && S_ISDIR(status.st_mode))
        tb_log_path(viewer.path, path, TB_DEFAULT_CONVERSATION);
    else
        tb_str_copy(viewer.path, sizeof viewer.path, tb_str(path));
    return view(&viewer);
}

/* ---- A log that is named by its conversation ---- */

/* Returns true if the log has been replaced or removed while it was followed. */
static bool show_conversation(viewer_t *viewer) {
    tb_str_copy(viewer->path, sizeof viewer->path, tb_str(tb_log_view_place(viewer->log)));
    start_transcript(viewer);
    struct pollfd output = {.fd = STDOUT_FILENO};
    tb_view_change_t change = TB_VIEW_SAME;
    while (show_new_lines(viewer) && viewer->follows && poll(&output, 1, TB_FOLLOW_INTERVAL) <= 0) {
        const tb_view_change_t before = change;
        change = tb_log_view_refresh(viewer->log);
        if (change == TB_VIEW_UNKNOWN && before != change)
            tb_screen_note("the database cannot be reached; waiting for it");
        if (change == TB_VIEW_REPLACED)
            tb_screen_note("%s was replaced or shortened; showing it afresh", viewer->path);
        if (change == TB_VIEW_REPLACED || change == TB_VIEW_GONE)
            return true;
    }
    return false;
}

static int view_conversation(const tb_reader_t *history, const tb_logs_options_t *options) {
    char id[TB_CONVERSATION_SIZE];
    tb_conversation_id(id, tb_str(options->client), tb_str(options->conversation));
    viewer_t viewer = {.follows = options->follows, .shows_reasoning = options->shows_reasoning};
    struct pollfd output = {.fd = STDOUT_FILENO};
    for (bool goes_on = true, is_waiting = false; goes_on; tb_log_view_close(viewer.log)) {
        tb_err_t err;
        viewer.log = tb_reader_open_log(history, id, &err);
        if (viewer.log) {
            is_waiting = false;
            goes_on = show_conversation(&viewer);
            continue;
        }
        const bool is_missing = errno == ENOENT, waits = is_missing && viewer.follows;
        if (is_missing)
            tb_err_set(&err, "the client \"%s\" has no conversation \"%s\"; %s", options->client,
                       options->conversation,
                       waits ? "waiting for it" : "\"tightbeam conversations\" lists them");
        if (!waits)
            viewer.status = tb_screen_fail(&err);
        else if (!is_waiting)
            tb_screen_note("%s", err.text);
        is_waiting = true;
        goes_on = waits && poll(&output, 1, TB_FOLLOW_INTERVAL) <= 0;
    }
    tb_transcript_free(viewer.transcript);
    return viewer.status;
}

static int run_for_conversation(tb_logs_options_t *options) {
    options->client = options->client ? options->client : "default";
    if (!tb_client_name_valid(tb_str(options->client)) ||
        !tb_conversation_name_valid(tb_str(options->conversation))) {
        tb_screen_note("no client \"%s\" can have a conversation \"%s\"; give the two names as "
                       "\"tightbeam conversations\" lists them",
                       options->client, options->conversation);
        return 2;
    }
    if (options->is_json || options->request_turn > 0)
        return tb_logs_query(options);
    tb_err_t err;
    tb_reader_t *history = tb_history_open(&options->place, &err);
    const int status = history ? view_conversation(history, options) : tb_screen_fail(&err);
    tb_reader_close(history);
    return status;
}

/* ---- The command ---- */

static bool take_option(int option, tb_logs_options_t *options) {
    options->follows |= option == 'f';
    options->is_json |= option == 'j';
    options->shows_reasoning |= option == 'R';
    if (option == 'c')
        options->place.conf_path = optarg;
    else if (option == 'l')
        options->client = optarg;
    else if (option == 'v')
        options->conversation = optarg;
    else if (option == 'r')
        return parse_turn(optarg, &options->request_turn);
    return option != -1 && option != 'h' && option != '?';
}

int tb_logs_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam logs [-f | --request N] [--reasoning] PATH\n"
        "       tightbeam logs [-f | --request N] [--reasoning] [--json] [-c FILE | DIR]\n"
        "                      [--client C] --conversation C\n"
        "Shows a conversation, a log, or the default conversation of a history directory.\n"
        "  -f, --follow      go on showing what is added\n"
        "  --request N       print the body that an agent sent to the HTTP API on turn N\n"
        "  --reasoning       also show what the model thought\n"
        "  --conversation C  the conversation to show, in place of a PATH\n"
        "  --client C        the client that it belongs to, if that is not \"default\"\n"
        "  -c FILE           the configuration file, which says where the history is\n"
        "  DIR               a history directory, in place of -c FILE\n"
        "  --json            print the conversation's turns as JSON\n";
    static const struct option flags[] = {
        {"follow", no_argument, NULL, 'f'},       {"request", required_argument, NULL, 'r'},
        {"reasoning", no_argument, NULL, 'R'},    {"conversation", required_argument, NULL, 'v'},
        {"client", required_argument, NULL, 'l'}, {"json", no_argument, NULL, 'j'},
        {"help", no_argument, NULL, 'h'},         {0}};
    tb_logs_options_t options = {0};
    int option;
    do
        option = getopt_long(argc, argv, "fc:h", flags, NULL);
    while (take_option(option, &options));
    const bool fits = options.conversation ? tb_history_take_operands(&options.place, argv + optind)
                                           : optind == argc - 1 && !options.place.conf_path &&
                                                 !options.client && !options.is_json;
    if (option != -1 || !fits || (options.follows && options.request_turn))
        return tb_screen_usage(usage, option == 'h');
    return options.conversation ? run_for_conversation(&options)
                                : view_path(argv[optind], &options);
}

int tb_logs_show_default(const char *history_dir, bool follows) {
    viewer_t viewer = {.follows = follows,
                       .is_raw = !isatty(STDOUT_FILENO),
                       .missing_advice = "it is written from the first turn on"};
    tb_log_path(viewer.path, history_dir, TB_DEFAULT_CONVERSATION);
    return view(&viewer);
}
