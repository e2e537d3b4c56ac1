#include "isolate/terminal.h"

#include "core/file.h"
#include "isolate/flow.h"

#include <fcntl.h>
#include <pty.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* A job gets no signal when its shell brings it to the foreground. */
#define FOREGROUND_POLL (TB_SECOND / 5)
#define LAST_OUTPUT_LIMIT (30 * TB_SECOND)

static struct {
    int user_fd; /* Of the user's terminal, or -1 if there is none. */
    int master, slave;
    struct termios user_modes;
    tb_flow_t *keys; /* Set while the user's terminal is raw. */
    tb_flow_t *output;
    tb_timer_t *foreground_poll;
    bool has_suspend_key;
} terminal = {.user_fd = -1};

/* Otherwise other programs of a pipeline may write to the terminal, and need its newline mode. */
static bool has_whole_terminal(void) {
    return isatty(STDIN_FILENO) && isatty(STDOUT_FILENO);
}

static void copy_size(void *unused) {
    (void)unused;
    struct winsize size;
    if (ioctl(terminal.user_fd, TIOCGWINSZ, &size) == 0)
        ioctl(terminal.master, TIOCSWINSZ, &size);
}

bool tb_terminal_open(tb_err_t *err) {
    const int fds[] = {STDOUT_FILENO, STDERR_FILENO, STDIN_FILENO};
    for (size_t i = 0; terminal.user_fd < 0 && i < TB_COUNT(fds); i++)
        if (tcgetattr(fds[i], &terminal.user_modes) == 0)
            terminal.user_fd = fds[i];
    if (terminal.user_fd < 0)
        return true;
    struct termios modes = terminal.user_modes;
    if (!has_whole_terminal())
        modes.c_oflag &= ~(tcflag_t)OPOST;
    if (openpty(&terminal.master, &terminal.slave, NULL, &modes, NULL) != 0)
        return tb_fail_errno(err, "cannot make a terminal for the command");
    fcntl(terminal.master, F_SETFL, O_NONBLOCK);
    copy_size(NULL);
    return true;
}

bool tb_terminal_replace(void) {
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (isatty(fd) && dup2(terminal.slave, fd) < 0)
            return false;
    return true;
}

static void note_suspend_key(void *unused, const char *keys, size_t len) {
    (void)unused;
    /* Some agents have the terminal send each key with Ctrl as a sequence. */
    terminal.has_suspend_key |= memchr(keys, terminal.user_modes.c_cc[VSUSP], len) ||
                                tb_str_has((tb_str_t){keys, len}, "\033[122;5");
}

/* The user's terminal has hung up. That also sends SIGHUP, which is passed on. */
static void on_keys_ended(void *unused, bool is_broken) {
    (void)unused, (void)is_broken;
}

static void on_output_ended(void *unused, bool is_broken) {
    (void)unused, (void)is_broken;
    tb_flow_free(terminal.output);
    terminal.output = NULL;
}

static void take_keyboard(void *unused) {
    static const tb_flow_handlers_t handlers = {.ended = on_keys_ended, .saw = note_suspend_key};
    (void)unused;
    const pid_t foreground = tcgetpgrp(STDIN_FILENO);
    if (foreground > 0 && foreground != getpgrp()) {
        tb_timer_set(terminal.foreground_poll, FOREGROUND_POLL);
        return;
    }
    if (terminal.keys || tcgetattr(STDIN_FILENO, &terminal.user_modes) != 0)
        return;
    struct termios raw = terminal.user_modes;
    cfmakeraw(&raw);
    if (!has_whole_terminal())
        raw.c_oflag = terminal.user_modes.c_oflag;
    tcsetattr(STDIN_FILENO, TCSADRAIN, &raw);
    terminal.keys = tb_flow_new(STDIN_FILENO, terminal.master, &handlers, NULL);
}

void tb_terminal_resume(void) {
    if (terminal.user_fd < 0)
        return;
    copy_size(NULL);
    if (isatty(STDIN_FILENO))
        take_keyboard(NULL);
}

void tb_terminal_start(void) {
    static const tb_flow_handlers_t handlers = {.ended = on_output_ended};
    if (terminal.user_fd < 0)
        return;
    tb_close(terminal.slave);
    terminal.output = tb_flow_new(terminal.master, terminal.user_fd, &handlers, NULL);
    terminal.foreground_poll = tb_timer_new(take_keyboard, NULL);
    tb_loop_on_signal(SIGWINCH, copy_size, NULL);
    tb_terminal_resume();
}

void tb_terminal_pause(void) {
    if (!terminal.keys)
        return;
    tb_flow_free(terminal.keys);
    terminal.keys = NULL;
    tcsetattr(STDIN_FILENO, TCSADRAIN, &terminal.user_modes);
}

bool tb_terminal_take_suspend_key(void) {
    const bool had_key = terminal.has_suspend_key;
    terminal.has_suspend_key = false;
    return had_key;
}

static bool is_output_shown(void) {
    return !terminal.output;
}

void tb_terminal_close(void) {
    tb_loop_run_until(is_output_shown, LAST_OUTPUT_LIMIT);
    tb_terminal_pause();
}
