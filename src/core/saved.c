#include "core/saved.h"

#include "core/file.h"

#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>

bool tb_saved_read_text(const char *path, size_t max, tb_buf_t *out, tb_err_t *err) {
    return tb_file_read(path, max, out, err) && tb_saved_mend_text(path, out, err);
}

bool tb_saved_mend_text(const char *name, tb_buf_t *out, tb_err_t *err) {
    tb_buf_consume(out, out->len - tb_str_skip_bom(tb_buf_str(out)).len);
    *tb_buf_reserve(out, 1) = '\0';
    if (strlen(out->data) != out->len) {
        errno = EILSEQ;
        return tb_fail(err, "%s holds NUL bytes, as UTF-16 does; save it as UTF-8", name);
    }
    for (char *cr = out->data; (cr = strchr(cr, '\r')); cr++)
        if (cr[1] != '\n')
            *cr = '\n';
    return true;
}

bool tb_saved_is_absent(const char *path, const char *reader, tb_err_t *err) {
    struct stat status;
    if (errno == ENOENT && lstat(path, &status) != 0)
        return true;
    return errno != EILSEQ &&
           tb_fail(err, "%s; make it a plain file that the %s's user can read", err->text, reader);
}

static int fold(char c) {
    return c == '_' ? '-' : tolower((unsigned char)c);
}

static bool resembles(const char *found, const char *name) {
    for (; *name; found++, name++)
        if (fold(*found) != fold(*name))
            return false;
    return !*found || strcasecmp(found, ".txt") == 0;
}

bool tb_saved_check_names(const char *dir, const char *const *names, tb_err_t *err) {
    DIR *listing = opendir(dir);
    if (!listing)
        return true;
    bool ok = true;
    struct stat status;
    for (const struct dirent *entry; ok && (entry = readdir(listing));)
        for (const char *const *name = names; ok && *name; name++)
            if (strcmp(entry->d_name, *name) != 0 && resembles(entry->d_name, *name) &&
                fstatat(dirfd(listing), *name, &status, AT_SYMLINK_NOFOLLOW) != 0)
                ok = tb_fail(err, "%s/%s would not be read; rename it to %s", dir, entry->d_name,
                             *name);
    closedir(listing);
    return ok;
}
