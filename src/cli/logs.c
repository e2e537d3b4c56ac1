#include "cli/logs.h"

#include "cli/screen.h"
#include "cli/transcript.h"
#include "core/file.h"
#include "history/layout.h"
#include "history/line_reader.h"

#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <inttypes.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

/* The file is polled, because a network volume sends no change notifications. */
#define FOLLOW_INTERVAL 100

typedef struct {
    char path[PATH_MAX];
    bool follows;
    tb_line_reader_t reader;
    int status;
} viewer_t;

/* Returns false if writing to stdout failed. */
static bool show_line(viewer_t *viewer, const tb_line_t *line) {
    tb_err_t err;
    const tb_record_t *record = tb_record_decode(line->text, &err);
    if (!record) {
        tb_screen_note("%s:%" PRIu64 ": %s", viewer->path, line->number, err.text);
        viewer->status = 1;
        return true;
    }
    tb_buf_t text = {0};
    tb_transcript_add(&text, record);
    const bool written = tb_write_all(STDOUT_FILENO, tb_buf_str(&text));
    if (!written && errno != EPIPE) {
        tb_err_set_errno(&err, "cannot write the output");
        tb_screen_note("%s", err.text);
        viewer->status = 1;
    }
    tb_buf_free(&text);
    tb_record_free(record);
    return written;
}

/* Shows the lines up to the current end of the file. Returns false if reading or writing failed. */
static bool show_new_lines(viewer_t *viewer) {
    for (;;) {
        tb_line_t line;
        tb_err_t err;
        if (!tb_line_reader_next(&viewer->reader, &line, &err)) {
            tb_screen_note("%s", err.text);
            viewer->status = 1;
            return false;
        }
        if (line.raw.len == 0)
            return true;
        if (viewer->follows && !line.has_newline && tb_line_is_torn(&line)) {
            /* The line is still being written. */
            tb_line_reader_unread(&viewer->reader, &line);
            return true;
        }
        if (!line.is_blank && !show_line(viewer, &line))
            return false;
    }
}

static void open_log(viewer_t *viewer) {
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
    while (poll(&output, 1, FOLLOW_INTERVAL) <= 0) {
        if (was_replaced(viewer)) {
            if (viewer->reader.fd >= 0)
                tb_screen_note("%s was replaced or shortened; showing it afresh", viewer->path);
            open_log(viewer);
        }
        if (viewer->reader.fd >= 0 && !show_new_lines(viewer))
            return;
    }
}

int tb_logs_main(int argc, char **argv) {
    static const char usage[] = "usage: tightbeam logs [-f] PATH\n"
                                "Shows a log, or the default conversation of a history directory.\n"
                                "  -f, --follow  go on showing what is added\n";
    static const struct option options[] = {
        {"follow", no_argument, NULL, 'f'}, {"help", no_argument, NULL, 'h'}, {0}};
    viewer_t viewer = {.reader.fd = -1};
    int option;
    while ((option = getopt_long(argc, argv, "fh", options, NULL)) == 'f')
        viewer.follows = true;
    if (option != -1 || optind != argc - 1)
        return tb_screen_usage(usage, option == 'h');
    struct stat status;
    if (stat(argv[optind], &status) == 0 && S_ISDIR(status.st_mode))
        tb_log_path(viewer.path, argv[optind], TB_DEFAULT_CONVERSATION);
    else
        tb_str_copy(viewer.path, sizeof viewer.path, tb_str(argv[optind]));
    open_log(&viewer);
    if (viewer.reader.fd < 0) {
        const bool waits = viewer.follows && errno == ENOENT;
        tb_err_t err;
        tb_err_set_errno(&err, "cannot read %s", viewer.path);
        tb_screen_note("%s; %s", err.text,
                       waits ? "waiting for it" : "name a log, or a controller's history.dir");
        if (!waits)
            return 1;
    }
    if ((viewer.reader.fd < 0 || show_new_lines(&viewer)) && viewer.follows)
        follow(&viewer);
    tb_line_reader_free(&viewer.reader);
    tb_close(viewer.reader.fd);
    return viewer.status;
}
