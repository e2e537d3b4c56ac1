#include "isolate/filter.h"

#include <errno.h>
#include <seccomp.h>
#include <stdint.h>
#include <sys/socket.h>

#define FAMILY_COUNT 64 /* Linux has fewer. */
#define SOCKET_TYPE_MASK 0xf

/* Fails the call if (that argument & mask) == value. */
static bool refuse_if(scmp_filter_ctx filter, int call, unsigned argument, uint32_t mask,
                      uint32_t value) {
    const struct scmp_arg_cmp test = {argument, SCMP_CMP_MASKED_EQ, mask, value};
    return (errno = -seccomp_rule_add_array(filter, SCMP_ACT_ERRNO(EPERM), call, 1, &test)) == 0;
}

/* A unix socket's file can be reached from any network namespace, even on a read-only mount. Other
 * families, such as vsock, know no namespaces at all. */
static bool limit_sockets(scmp_filter_ctx filter, bool allows_unix) {
    for (uint32_t family = 0; family < FAMILY_COUNT; family++) {
        const bool is_allowed = family == AF_INET || family == AF_INET6 || family == AF_NETLINK ||
                                (family == AF_UNIX && allows_unix);
        if (!is_allowed && !refuse_if(filter, SCMP_SYS(socket), 0, UINT32_MAX, family))
            return false;
    }
    /* One of a pair of datagram sockets can still send to a file. SOCK_RAW makes such a pair. */
    return allows_unix ||
           (refuse_if(filter, SCMP_SYS(socketpair), 1, SOCKET_TYPE_MASK, SOCK_DGRAM) &&
            refuse_if(filter, SCMP_SYS(socketpair), 1, SOCKET_TYPE_MASK, SOCK_RAW));
}

static bool add_rules(scmp_filter_ctx filter, bool allows_unix_sockets) {
    /* io_uring makes sockets without the call. The others reach the user's kernel keyrings. */
    const int missing[] = {SCMP_SYS(io_uring_setup), SCMP_SYS(keyctl), SCMP_SYS(add_key),
                           SCMP_SYS(request_key)};
    for (size_t i = 0; i < TB_COUNT(missing); i++)
        if ((errno = -seccomp_rule_add(filter, SCMP_ACT_ERRNO(ENOSYS), missing[i], 0)) != 0)
            return false;
    return limit_sockets(filter, allows_unix_sockets);
}

bool tb_filter_load(bool allows_unix_sockets, tb_err_t *err) {
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    const bool ok =
        filter && add_rules(filter, allows_unix_sockets) && (errno = -seccomp_load(filter)) == 0;
    if (!ok)
        tb_err_set_errno(err, "--isolate needs a kernel with seccomp, but its filter was refused");
    seccomp_release(filter);
    return ok;
}
