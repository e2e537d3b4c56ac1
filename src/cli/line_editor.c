#include "cli/line_editor.h"

#include "cli/screen.h"
#include "cli/signals.h"
#include "core/buf.h"
#include "core/utf8.h"

#include <errno.h>
#include <histedit.h>
#include <locale.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define HISTORY_MAX 1000
#define PASTE_MAX TB_MIB

/* Bracketed paste: once asked to, a terminal marks where pasted text starts and ends. */
#define PASTE_ON "\033[?2004h"
#define PASTE_OFF "\033[?2004l"
#define PASTE_START L"\033[200~"
#define PASTE_END "\033[201~"

/* These signals are caught while a line is edited, so that the terminal's settings are restored
 * before the process stops or exits. libedit can do that itself, but only with its own reader,
 * which misses a Ctrl-C that arrives between two reads. */
static const int caught_signals[] = {SIGHUP, SIGQUIT, SIGTERM, SIGTSTP, SIGWINCH};

struct tb_line_editor {
    EditLine *libedit;
    History *history;
    FILE *out;
    bool has_bracketed_paste;
    tb_signals_t signals;
    sighandler_t handlers[TB_COUNT(caught_signals)];
    char typed[4096];
    tb_str_t unread;            /* The rest of `typed`. */
    const char *discard_reason; /* Why the line that is being edited will not be sent, or NULL. */
};

static tb_line_editor_t *editor_of(EditLine *libedit) {
    void *editor;
    el_get(libedit, EL_CLIENTDATA, &editor);
    return editor;
}

static void set_editing(const tb_line_editor_t *editor, bool on) {
    el_set(editor->libedit, EL_PREP_TERM, on);
    if (editor->has_bracketed_paste)
        fputs(on ? PASTE_ON : PASTE_OFF, editor->out);
    fflush(editor->out);
}

static void start_editing(tb_line_editor_t *editor) {
    set_editing(editor, true);
    for (size_t i = 0; i < TB_COUNT(caught_signals); i++)
        editor->handlers[i] = tb_signals_catch(&editor->signals, caught_signals[i]);
}

/* Restores the terminal and the signal handlers, then raises the signals that are still queued. */
static void stop_editing(const tb_line_editor_t *editor) {
    /* On Ctrl-Z under a script, the shell may have taken the terminal back already. */
    const sighandler_t on_background_write = signal(SIGTTOU, SIG_IGN);
    set_editing(editor, false);
    signal(SIGTTOU, on_background_write);
    for (size_t i = 0; i < TB_COUNT(caught_signals); i++)
        signal(caught_signals[i], editor->handlers[i]);
    for (int number; (number = tb_signals_take(&editor->signals));)
        raise(number);
}

static void handle_signal(tb_line_editor_t *editor) {
    const int number = tb_signals_take(&editor->signals);
    if (number == SIGWINCH) {
        el_resize(editor->libedit);
        return;
    }
    stop_editing(editor);
    raise(number);
    start_editing(editor);
    el_set(editor->libedit, EL_REFRESH);
}

/* Returns false at the end of the input, or if the line has been discarded. */
static bool read_byte(tb_line_editor_t *editor, char *byte) {
    while (editor->unread.len == 0 && !editor->discard_reason) {
        struct pollfd fds[] = {{.fd = STDIN_FILENO, .events = POLLIN},
                               {.fd = editor->signals.fd, .events = POLLIN},
                               {.fd = tb_interrupt_fd(), .events = POLLIN}};
        fflush(editor->out);
        poll(fds, TB_COUNT(fds), -1);
        if (tb_interrupt_take()) {
            editor->discard_reason = "line cleared; Ctrl-D or /quit leaves";
        } else if (fds[1].revents) {
            handle_signal(editor);
        } else if (fds[0].revents) {
            const ssize_t got = read(STDIN_FILENO, editor->typed, sizeof editor->typed);
            if (got > 0)
                editor->unread = (tb_str_t){editor->typed, (size_t)got};
            else if (got == 0 || (errno != EINTR && errno != EAGAIN))
                return false;
        }
    }
    if (editor->discard_reason)
        return false;
    *byte = editor->unread.ptr[0];
    editor->unread = tb_str_skip(editor->unread, 1);
    return true;
}

/* libedit calls this for each character. A discarded line ends as if Enter were pressed, so that
 * the cursor moves to a new line. */
static int read_character(EditLine *libedit, wchar_t *character) {
    tb_line_editor_t *editor = editor_of(libedit);
    mbstate_t state = {0};
    for (char byte; read_byte(editor, &byte);) {
        const size_t len = mbrtowc(character, &byte, 1, &state);
        if (len == (size_t)-1 && (unsigned char)byte < 0x80)
            *character = (unsigned char)byte;
        else if (len == (size_t)-1)
            *character = L'\ufffd';
        if (len != (size_t)-2)
            return 1;
    }
    *character = L'\n';
    return editor->discard_reason != NULL;
}

/* Reads to the end mark even past the limit, so that the rest is not taken for typing. libedit has
 * the terminal swap CR and LF, so a CRLF comes reversed. */
static void read_paste(tb_line_editor_t *editor, tb_buf_t *text) {
    const tb_str_t mark = TB_STR(PASTE_END);
    size_t matched = 0;
    for (char byte, before = 0; matched < mark.len && read_byte(editor, &byte); before = byte) {
        matched = byte == mark.ptr[matched] ? matched + 1 : byte == mark.ptr[0];
        if (byte != '\0' && !(before == '\n' && byte == '\r') && text->len <= PASTE_MAX + mark.len)
            tb_buf_add(text, byte == '\r' ? TB_STR("\n") : (tb_str_t){&byte, 1});
    }
    text->len = matched == mark.len ? text->len - mark.len : 0;
}

static unsigned char insert_paste(EditLine *libedit, wint_t key) {
    (void)key;
    tb_line_editor_t *editor = editor_of(libedit);
    tb_pool_t *pool = tb_pool_new();
    tb_buf_t text = {0};
    read_paste(editor, &text);
    if (text.len > PASTE_MAX)
        editor->discard_reason =
            "a paste has at most 1 MiB; pipe a longer text to \"tightbeam chat\"";
    else
        el_insertstr(libedit, tb_pool_copy(pool, tb_utf8_repair(pool, tb_buf_str(&text))).ptr);
    tb_buf_free(&text);
    tb_pool_free(pool);
    return CC_REFRESH;
}

static char *prompt_text(EditLine *libedit) {
    (void)libedit;
    return "> ";
}

static void set_up_editor(tb_line_editor_t *editor) {
    EditLine *libedit = editor->libedit;
    HistEvent event;
    history(editor->history, &event, H_SETSIZE, HISTORY_MAX);
    history(editor->history, &event, H_SETUNIQUE, 1);
    el_set(libedit, EL_CLIENTDATA, editor);
    el_set(libedit, EL_HIST, history, editor->history);
    el_set(libedit, EL_PROMPT, prompt_text);
    el_set(libedit, EL_EDITOR, "emacs");
    el_wset(libedit, EL_GETCFN, read_character);
    el_wset(libedit, EL_ADDFN, L"tb-paste", L"Insert pasted text", insert_paste);
    el_wset(libedit, EL_BIND, PASTE_START, L"tb-paste", NULL);
    /* Bind these keys as a shell does; libedit's defaults differ. */
    el_wset(libedit, EL_BIND, L"^R", L"em-inc-search-prev", NULL);
    el_wset(libedit, EL_BIND, L"^W", L"ed-delete-prev-word", NULL);
    el_wset(libedit, EL_BIND, L"^I", L"ed-insert", NULL);
}

tb_line_editor_t *tb_line_editor_open(tb_err_t *err) {
    /* Messages are UTF-8 whatever the locale says, and in "C" libedit would drop all but ASCII. */
    if (!setlocale(LC_CTYPE, "C.UTF-8"))
        setlocale(LC_CTYPE, "");
    tb_line_editor_t *editor = tb_alloc(sizeof *editor);
    editor->out = isatty(STDOUT_FILENO) ? stdout : stderr;
    const char *term = getenv("TERM");
    editor->has_bracketed_paste = isatty(fileno(editor->out)) && term && strcmp(term, "dumb") != 0;
    editor->signals = tb_signals_open();
    editor->libedit = el_init("tightbeam", stdin, editor->out, stderr);
    editor->history = history_init();
    if (!editor->libedit || !editor->history) {
        tb_err_set_errno(err, "cannot set up line editing");
        tb_line_editor_close(editor);
        return NULL;
    }
    set_up_editor(editor);
    return editor;
}

bool tb_line_editor_read(tb_line_editor_t *editor, tb_str_t *line) {
    /* A Ctrl-C from before now was meant for the last turn. */
    tb_interrupt_take();
    editor->discard_reason = NULL;
    start_editing(editor);
    int count;
    const char *typed = el_gets(editor->libedit, &count);
    stop_editing(editor);

    *line = (tb_str_t){0};
    if (editor->discard_reason) {
        tb_screen_note("%s", editor->discard_reason);
        return true;
    }
    if (!typed) {
        fputs("\n", editor->out);
        return false;
    }
    *line = tb_str(typed);
    if (line->len > 0 && typed[line->len - 1] == '\n')
        line->len--;
    HistEvent event;
    if (!tb_utf8_blank(*line))
        history(editor->history, &event, H_ENTER, typed);
    return true;
}

void tb_line_editor_close(tb_line_editor_t *editor) {
    if (!editor)
        return;
    if (editor->libedit)
        el_end(editor->libedit);
    if (editor->history)
        history_end(editor->history);
    tb_signals_close(&editor->signals);
    free(editor);
}
