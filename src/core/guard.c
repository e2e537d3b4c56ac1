#include "core/guard.h"

#include "core/log.h"

#include <errno.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>

void tb_guard_memory(void) {
    /* If fs.suid_dumpable is set, PR_SET_DUMPABLE alone still allows a dump that root can read. */
    if (prctl(PR_SET_DUMPABLE, 0L, 0L, 0L, 0L) != 0 ||
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) != 0)
        tb_die("cannot forbid core dumps: %s; allow prctl and setrlimit", strerror(errno));
}
