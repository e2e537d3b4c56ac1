#include "process/systemd.h"

#include "core/log.h"
#include "core/loop.h"

#include <errno.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#define MESSAGES_PER_TIMEOUT 3

static struct {
    int fd;
    struct sockaddr_un address;
    socklen_t address_len;
    tb_ms_t interval;
    tb_timer_t *timer;
} systemd;

static void notify(void *unused) {
    (void)unused;
    const tb_str_t message = TB_STR("WATCHDOG=1");
    if (sendto(systemd.fd, message.ptr, message.len, MSG_DONTWAIT | MSG_NOSIGNAL,
               (const struct sockaddr *)&systemd.address, systemd.address_len) < 0)
        tb_log(TB_WARN, "cannot notify systemd's watchdog: %s; check NOTIFY_SOCKET",
               strerror(errno));
    tb_timer_set(systemd.timer, systemd.interval);
}

static long long number_in(const char *variable) {
    const char *text = getenv(variable);
    return text ? strtoll(text, NULL, 10) : 0;
}

void tb_systemd_watchdog_start(void) {
    const tb_str_t path = tb_str(getenv("NOTIFY_SOCKET"));
    const long long pid = number_in("WATCHDOG_PID");
    systemd.interval = number_in("WATCHDOG_USEC") / 1000 / MESSAGES_PER_TIMEOUT;
    if (systemd.interval <= 0 || (pid != 0 && pid != getpid()) || path.len == 0 ||
        !tb_str_copy(systemd.address.sun_path, sizeof systemd.address.sun_path, path))
        return;
    systemd.address.sun_family = AF_UNIX;
    if (path.ptr[0] == '@')
        systemd.address.sun_path[0] = '\0'; /* An abstract socket. */
    systemd.address_len = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + path.len);
    systemd.fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    systemd.timer = tb_timer_new(notify, NULL);
    notify(NULL);
}
