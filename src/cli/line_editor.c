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

/* These are diverted while a line is edited, so that whatever stops or ends the process finds the
 * terminal as the shell left it. libedit can do that itself, but only around its own reader, which
 * misses a Ctrl-C that comes between two reads. */
static const int diverted[] = {SIGHUP, SIGQUIT, SIGTERM, SIGTSTP, SIGWINCH};

struct tb_line_editor {
    EditLine *editor;
    History *history;
    FILE *out;
    bool marks_pastes;
    tb_signals_t signals;
    sighandler_t handlers[TB_COUNT(diverted)];
    char typed[4096];
    tb_str_t unread;     /* The rest of `typed`. */
    const char *dropped; /* Why the line that is being edited will not be sent, or NULL. */
};

static tb_line_editor_t *prompt_of(EditLine *editor) {
    void *prompt;
    el_get(editor, EL_CLIENTDATA, &prompt);
    return prompt;
}

static void set_editing(const tb_line_editor_t *prompt, bool on) {
    el_set(prompt->editor, EL_PREP_TERM, on);
    if (prompt->marks_pastes)
        fputs(on ? PASTE_ON : PASTE_OFF, prompt->out);
    fflush(prompt->out);
}

static void start_editing(tb_line_editor_t *prompt) {
    set_editing(prompt, true);
    for (size_t i = 0; i < TB_COUNT(diverted); i++)
        prompt->handlers[i] = tb_signals_divert(&prompt->signals, diverted[i]);
}

/* Then lets the signals that wait take their course. */
static void stop_editing(const tb_line_editor_t *prompt) {
    /* On Ctrl-Z under a script, the shell may have taken the terminal back already. */
    const sighandler_t on_background_write = signal(SIGTTOU, SIG_IGN);
    set_editing(prompt, false);
    signal(SIGTTOU, on_background_write);
    for (size_t i = 0; i < TB_COUNT(diverted); i++)
        signal(diverted[i], prompt->handlers[i]);
    for (int number; (number = tb_signals_take(&prompt->signals));)
        raise(number);
}

static void take_signal(tb_line_editor_t *prompt) {
    const int number = tb_signals_take(&prompt->signals);
    if (number == SIGWINCH) {
        el_resize(prompt->editor);
        return;
    }
    stop_editing(prompt);
    raise(number);
    start_editing(prompt);
    el_set(prompt->editor, EL_REFRESH);
}

/* False at the end of the input, and once the line is dropped. */
static bool read_byte(tb_line_editor_t *prompt, char *byte) {
    while (prompt->unread.len == 0 && !prompt->dropped) {
        struct pollfd fds[] = {{.fd = STDIN_FILENO, .events = POLLIN},
                               {.fd = prompt->signals.fd, .events = POLLIN},
                               {.fd = tb_interrupt_fd(), .events = POLLIN}};
        fflush(prompt->out);
        poll(fds, TB_COUNT(fds), -1);
        if (tb_interrupt_take()) {
            prompt->dropped = "line cleared; Ctrl-D or /quit leaves";
        } else if (fds[1].revents) {
            take_signal(prompt);
        } else if (fds[0].revents) {
            const ssize_t got = read(STDIN_FILENO, prompt->typed, sizeof prompt->typed);
            if (got > 0)
                prompt->unread = (tb_str_t){prompt->typed, (size_t)got};
            else if (got == 0 || (errno != EINTR && errno != EAGAIN))
                return false;
        }
    }
    if (prompt->dropped)
        return false;
    *byte = prompt->unread.ptr[0];
    prompt->unread = tb_str_skip(prompt->unread, 1);
    return true;
}

/* libedit's reader. A line that is dropped ends as if by Enter, which leaves the screen tidy. */
static int read_character(EditLine *editor, wchar_t *character) {
    tb_line_editor_t *prompt = prompt_of(editor);
    mbstate_t state = {0};
    for (char byte; read_byte(prompt, &byte);) {
        const size_t len = mbrtowc(character, &byte, 1, &state);
        if (len == (size_t)-1 && (unsigned char)byte < 0x80)
            *character = (unsigned char)byte;
        else if (len == (size_t)-1)
            *character = L'\ufffd';
        if (len != (size_t)-2)
            return 1;
    }
    *character = L'\n';
    return prompt->dropped != NULL;
}

/* Reads to the end mark even past the limit, so that the rest is not taken for typing. libedit has
 * the terminal swap CR and LF, so a CRLF comes reversed. */
static void read_paste(tb_line_editor_t *prompt, tb_buf_t *text) {
    const tb_str_t mark = TB_STR(PASTE_END);
    size_t matched = 0;
    for (char byte, before = 0; matched < mark.len && read_byte(prompt, &byte); before = byte) {
        matched = byte == mark.ptr[matched] ? matched + 1 : byte == mark.ptr[0];
        if (byte != '\0' && !(before == '\n' && byte == '\r') && text->len <= PASTE_MAX + mark.len)
            tb_buf_add(text, byte == '\r' ? TB_STR("\n") : (tb_str_t){&byte, 1});
    }
    text->len = matched == mark.len ? text->len - mark.len : 0;
}

static unsigned char insert_paste(EditLine *editor, wint_t key) {
    (void)key;
    tb_line_editor_t *prompt = prompt_of(editor);
    tb_pool_t *pool = tb_pool_new();
    tb_buf_t text = {0};
    read_paste(prompt, &text);
    if (text.len > PASTE_MAX)
        prompt->dropped = "a paste has at most 1 MiB; pipe a longer text to \"tightbeam chat\"";
    else
        el_insertstr(editor, tb_pool_copy(pool, tb_utf8_repair(pool, tb_buf_str(&text))).ptr);
    tb_buf_free(&text);
    tb_pool_free(pool);
    return CC_REFRESH;
}

static char *prompt_text(EditLine *editor) {
    (void)editor;
    return "> ";
}

static void set_up_editor(tb_line_editor_t *prompt) {
    EditLine *editor = prompt->editor;
    HistEvent event;
    history(prompt->history, &event, H_SETSIZE, HISTORY_MAX);
    history(prompt->history, &event, H_SETUNIQUE, 1);
    el_set(editor, EL_CLIENTDATA, prompt);
    el_set(editor, EL_HIST, history, prompt->history);
    el_set(editor, EL_PROMPT, prompt_text);
    el_set(editor, EL_EDITOR, "emacs");
    el_wset(editor, EL_GETCFN, read_character);
    el_wset(editor, EL_ADDFN, L"tb-paste", L"Insert pasted text", insert_paste);
    el_wset(editor, EL_BIND, PASTE_START, L"tb-paste", NULL);
    /* The keys of a shell, where libedit's differ. */
    el_wset(editor, EL_BIND, L"^R", L"em-inc-search-prev", NULL);
    el_wset(editor, EL_BIND, L"^W", L"ed-delete-prev-word", NULL);
    el_wset(editor, EL_BIND, L"^I", L"ed-insert", NULL);
}

tb_line_editor_t *tb_line_editor_open(tb_err_t *err) {
    /* Messages are UTF-8 whatever the locale says, and in "C" libedit would drop all but ASCII. */
    if (!setlocale(LC_CTYPE, "C.UTF-8"))
        setlocale(LC_CTYPE, "");
    tb_line_editor_t *prompt = tb_alloc(sizeof *prompt);
    prompt->out = isatty(STDOUT_FILENO) ? stdout : stderr;
    const char *term = getenv("TERM");
    prompt->marks_pastes = isatty(fileno(prompt->out)) && term && strcmp(term, "dumb") != 0;
    prompt->signals = tb_signals_open();
    prompt->editor = el_init("tightbeam", stdin, prompt->out, stderr);
    prompt->history = history_init();
    if (!prompt->editor || !prompt->history) {
        tb_err_set_errno(err, "cannot set up line editing");
        tb_line_editor_close(prompt);
        return NULL;
    }
    set_up_editor(prompt);
    return prompt;
}

bool tb_line_editor_read(tb_line_editor_t *prompt, tb_str_t *line) {
    /* A Ctrl-C from before now was meant for the last turn. */
    tb_interrupt_take();
    prompt->dropped = NULL;
    start_editing(prompt);
    int count;
    const char *typed = el_gets(prompt->editor, &count);
    stop_editing(prompt);

    *line = (tb_str_t){0};
    if (prompt->dropped) {
        tb_screen_note("%s", prompt->dropped);
        return true;
    }
    if (!typed) {
        fputs("\n", prompt->out);
        return false;
    }
    *line = tb_str(typed);
    if (line->len > 0 && typed[line->len - 1] == '\n')
        line->len--;
    HistEvent event;
    if (!tb_utf8_blank(*line))
        history(prompt->history, &event, H_ENTER, typed);
    return true;
}

void tb_line_editor_close(tb_line_editor_t *prompt) {
    if (!prompt)
        return;
    if (prompt->editor)
        el_end(prompt->editor);
    if (prompt->history)
        history_end(prompt->history);
    tb_signals_close(&prompt->signals);
    free(prompt);
}
