#include "store/postgres/connection_string.h"

#include "core/file.h"
#include "core/guard.h"

#include <limits.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define STRING_MAX (8 * TB_KIB)
#define NO_FILE "/dev/null/none" /* Keeps libpq from looking in the home directory. */
#define FORMS                                                                                      \
    "write postgresql://USER:PASSWORD@HOST/DATABASE or host=HOST dbname=DATABASE user=USER "       \
    "password=PASSWORD"

static const char *const file_keywords[TB_PG_NAMED_FILES] = {"sslrootcert", "sslcert", "sslkey",
                                                             "sslcrl", "passfile"};

/* ---- Options ---- */

/* The place of `keyword`, or the first free one. */
static size_t place_of(const tb_pg_string_t *string, const char *keyword) {
    size_t place = 0;
    while (string->keywords[place] && strcmp(string->keywords[place], keyword) != 0)
        place++;
    return place;
}

static const char *get(const tb_pg_string_t *string, const char *keyword) {
    return string->values[place_of(string, keyword)];
}

static void set(tb_pg_string_t *string, const char *keyword, const char *value) {
    const size_t place = place_of(string, keyword);
    if (place == TB_PG_OPTIONS_MAX)
        tb_die("libpq has more than %d options", TB_PG_OPTIONS_MAX);
    string->keywords[place] = keyword;
    string->values[place] = value;
}

void tb_pg_string_set_default(tb_pg_string_t *string, const char *keyword, const char *value) {
    if (!get(string, keyword))
        set(string, keyword, value);
}

/* ---- Parsing ---- */

static bool is_uri(tb_str_t text) {
    return tb_str_starts(text, "postgresql://") || tb_str_starts(text, "postgres://");
}

/* libpq's own message quotes the string. */
static const char *explain_syntax(tb_str_t message) {
    static const struct {
        const char *sign, *cause;
    } causes[] = {
        {"missing \"=\"", "has a word that is no NAME=VALUE; put a value with spaces in single "
                          "quotes, and remove any comment or quotes around the whole"},
        {"unterminated quoted", "has a single quote that is not closed"},
        {"invalid connection option", "has an option that libpq does not know"},
        {"invalid URI query parameter", "has an option after \"?\" that libpq does not know"},
        {"invalid percent-encoded", "has a % that is no percent-encoding; write % itself as %25"},
    };
    for (size_t i = 0; i < TB_COUNT(causes); i++)
        if (tb_str_starts(message, causes[i].sign))
            return causes[i].cause;
    return "is no connection string";
}

static bool parse(const char *text, tb_pg_string_t *string, tb_err_t *err) {
    if (!text[0])
        return tb_fail(err, "is empty; " FORMS);
    if (is_uri(tb_str(text)) && strpbrk(text, "\r\n"))
        return tb_fail(err, "has more lines after its URI; keep only the URI");
    char *message = NULL;
    string->parsed = PQconninfoParse(text, &message);
    if (!string->parsed)
        tb_err_set(err, "%s; " FORMS, explain_syntax(tb_str(message)));
    PQfreemem(message);
    for (const PQconninfoOption *each = string->parsed; each && each->keyword; each++) {
        if (each->envvar)
            unsetenv(each->envvar);
        if (each->val && each->val[0])
            set(string, each->keyword, each->val);
    }
    return string->parsed != NULL;
}

/* ---- Checks ---- */

/* libpq and the server quote these values in their errors, so none may have a part of the password.
 */
static bool check_password_is_apart(const tb_pg_string_t *string, bool is_in_uri, tb_err_t *err) {
    const char *host = get(string, "host"), *port = get(string, "port");
    const bool has_bad_port = port && port[strspn(port, "0123456789,")];
    if (is_in_uri && (has_bad_port || (host && strchr(host + 1, '@')) ||
                      tb_str_has(tb_str(get(string, "dbname")), "@")))
        return tb_fail(err, "has a port that is no number, or an @ or a / in its user or "
                            "password; write those two as %%40 and %%2F");
    if (has_bad_port)
        return tb_fail(err, "has a port that is no number");
    for (size_t i = 0; string->keywords[i]; i++)
        if (!tb_str_has(tb_str(string->keywords[i]), "password") &&
            (strcasestr(string->values[i], "password=") || strstr(string->values[i], "://")))
            return tb_fail(err, "has a password or a URI inside the value of %s; " FORMS,
                           string->keywords[i]);
    return true;
}

static bool check_options(const tb_pg_string_t *string, tb_err_t *err) {
    static const char *const modes[] = {"disable",   "allow",       "prefer", "require",
                                        "verify-ca", "verify-full", NULL};
    const tb_str_t mode = tb_str(get(string, "sslmode"));
    if (mode.len > 0 && !tb_str_is_one_of(mode, modes))
        return tb_fail(err, "has an unknown sslmode; use disable, allow, prefer, require, "
                            "verify-ca or verify-full");
    if (tb_str_starts(mode, "verify-") && !get(string, "sslrootcert"))
        return tb_fail(err,
                       "has sslmode=%s, and no sslrootcert; add the file of the authority that "
                       "signed the server's certificate",
                       mode.ptr);
    if (get(string, "service"))
        return tb_fail(err, "names a service; write that service's options in its place");
    if (get(string, "sslcrldir"))
        return tb_fail(err, "has sslcrldir; put the lists into one file, and name it as sslcrl");
    return true;
}

/* ---- What the string leaves open ---- */

/* libpq would pass over a file that is missing, and so perhaps not check the server. */
static bool find_files(const char *postgres_file, tb_pg_string_t *string, tb_err_t *err) {
    char dir[PATH_MAX];
    tb_path_parent(dir, postgres_file);
    for (size_t i = 0; i < TB_PG_NAMED_FILES; i++) {
        const char *keyword = file_keywords[i], *named = get(string, keyword);
        char *path = string->files[i];
        set(string, keyword, named ? path : NO_FILE);
        if (!named)
            continue;
        const int len = named[0] == '/' ? snprintf(path, TB_PATH_SIZE, "%s", named)
                                        : snprintf(path, TB_PATH_SIZE, "%s/%s", dir, named);
        if (len >= TB_PATH_SIZE)
            return tb_fail(err, "has a path of over %d bytes as %s", TB_PATH_SIZE - 1, keyword);
        if (access(path, R_OK) != 0)
            return tb_fail_errno(err, "has %s=%s, which cannot be read", keyword, path);
    }
    return true;
}

/* The name is kept, since a confined process cannot look it up. */
static bool find_user(tb_pg_string_t *string, tb_err_t *err) {
    static char own_name[LOGIN_NAME_MAX];
    const struct passwd *own = own_name[0] ? NULL : getpwuid(geteuid());
    if (own)
        tb_str_copy(own_name, sizeof own_name, tb_str(own->pw_name));
    tb_pg_string_set_default(string, "user", own_name);
    return get(string, "user")[0] || tb_fail(err, "names no user; " FORMS);
}

static bool uses_unix_socket(const tb_pg_string_t *string) {
    const char *hosts = get(string, "host");
    return hosts ? strpbrk(hosts, "/@") != NULL : !get(string, "hostaddr");
}

bool tb_pg_string_read(const char *postgres_file, tb_pg_string_t *string, tb_err_t *err) {
    *string = (tb_pg_string_t){0};
    static bool is_guarded; /* A confined process could not do that again. */
    if (!is_guarded)
        tb_guard_memory();
    is_guarded = true;
    char text[STRING_MAX];
    if (!tb_file_read_value(postgres_file, text, sizeof text, err))
        return tb_fail(err, "history.postgres_file: %s", err->text);
    const bool ok = parse(text, string, err) &&
                    check_password_is_apart(string, is_uri(tb_str(text)), err) &&
                    check_options(string, err) && find_files(postgres_file, string, err) &&
                    find_user(string, err);
    explicit_bzero(text, sizeof text);
    string->uses_unix_socket = ok && uses_unix_socket(string);
    return ok || tb_fail(err, "history.postgres_file: %s %s", postgres_file, err->text);
}

void tb_pg_string_free(tb_pg_string_t *string) {
    for (const PQconninfoOption *each = string->parsed; each && each->keyword; each++)
        if (each->val)
            explicit_bzero(each->val, strlen(each->val));
    PQconninfoFree(string->parsed);
    string->parsed = NULL;
}

bool tb_pg_string_check(const char *postgres_file, tb_err_t *err) {
    tb_pg_string_t string;
    const bool ok = tb_pg_string_read(postgres_file, &string, err);
    tb_pg_string_free(&string);
    return ok;
}
