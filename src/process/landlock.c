#include "process/landlock.h"

#include "core/file.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/landlock.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Debian 12's headers are older than this right. */
#define TRUNCATE (UINT64_C(1) << 14)
#define READING (LANDLOCK_ACCESS_FS_READ_FILE | LANDLOCK_ACCESS_FS_READ_DIR)
#define KEEPING                                                                                    \
    (READING | LANDLOCK_ACCESS_FS_WRITE_FILE | LANDLOCK_ACCESS_FS_MAKE_REG |                       \
     LANDLOCK_ACCESS_FS_MAKE_DIR | LANDLOCK_ACCESS_FS_REMOVE_FILE |                                \
     LANDLOCK_ACCESS_FS_REMOVE_DIR | LANDLOCK_ACCESS_FS_REFER | TRUNCATE)

/* The file rights that this kernel's Landlock can withhold; 0 without Landlock. */
static uint64_t known_rights(void) {
    const long version =
        syscall(SYS_landlock_create_ruleset, NULL, 0L, (long)LANDLOCK_CREATE_RULESET_VERSION);
    if (version < 1)
        return 0;
    return (version == 1 ? LANDLOCK_ACCESS_FS_REFER : version == 2 ? TRUNCATE : 2 * TRUNCATE) - 1;
}

bool tb_landlock_is_available(void) {
    return known_rights() != 0;
}

int tb_landlock_new(void) {
    const struct landlock_ruleset_attr known = {.handled_access_fs = known_rights()};
    return (int)syscall(SYS_landlock_create_ruleset, &known, sizeof known, 0);
}

bool tb_landlock_grant(int rules, int fd, tb_grant_t grant) {
    static const uint64_t rights[] = {
        [TB_GRANT_FILE] = LANDLOCK_ACCESS_FS_READ_FILE,
        [TB_GRANT_LISTING] = LANDLOCK_ACCESS_FS_READ_DIR,
        [TB_GRANT_READING] = READING,
        [TB_GRANT_KEEPING] = KEEPING,
    };
    const struct landlock_path_beneath_attr rule = {
        .allowed_access = rights[grant] & known_rights(), .parent_fd = fd};
    return syscall(SYS_landlock_add_rule, rules, LANDLOCK_RULE_PATH_BENEATH, &rule, 0) == 0;
}

bool tb_landlock_grant_dir(int rules, const char *dir, tb_grant_t grant) {
    const int fd = open(dir, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return errno == ENOENT || errno == ENOTDIR;
    const bool ok = tb_landlock_grant(rules, fd, grant);
    tb_close(fd);
    return ok;
}

bool tb_landlock_enter(int rules) {
    return prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) == 0 &&
           syscall(SYS_landlock_restrict_self, rules, 0) == 0;
}
