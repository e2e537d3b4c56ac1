#include "store/io_failure.h"

#include <errno.h>
#include <sys/stat.h>

bool tb_fail_io(const char *action, const char *path, tb_err_t *err) {
    const bool full = errno == ENOSPC || errno == EDQUOT || errno == EFBIG;
    tb_err_set_errno(err, "cannot %s %s", action, path);
    struct stat status;
    if (errno == EACCES && lstat(path, &status) == 0 && S_ISLNK(status.st_mode))
        return tb_fail(err, "%s; no link may lead out of history.dir, so put the file itself there",
                       err->text);
    return tb_fail(err, "%s; %s", err->text,
                   full ? "make room on its volume" : "check its permissions and its volume");
}
