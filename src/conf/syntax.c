#include "conf/syntax.h"

#include "conf/number.h"

#include <ctype.h>
#include <string.h>

#define BLANKS " \t"
#define SPACES " \t\r\n"

static bool starts_with(const char *text, const char *prefix) {
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* True for a line that starts with "NAME =". */
static bool looks_like_setting(const char *line) {
    const char *name = line + strspn(line, BLANKS "{("), *end = name;
    while (isalnum((unsigned char)*end) || *end == '_' || *end == '-')
        end++;
    return end > name && end[strspn(end, BLANKS)] == '=';
}

/* These two get the opening quote or comment sign. They return what follows the closing one, or
 * NULL with `err` filled. */

static const char *skip_string(const char *opening, tb_err_t *err) {
    for (const char *at = opening + 1; *at; at++) {
        if (*at == '"')
            return at + 1;
        if (*at == '\n' && looks_like_setting(at + 1))
            break;
        if (starts_with(at, "\\x00") || starts_with(at, "\\X00")) {
            tb_err_set(err, "a string cannot hold \\x00; remove it");
            return NULL;
        }
        if (*at == '\\' && (at[1] == '"' || at[1] == '\\'))
            at++;
    }
    tb_err_set(err, "a string starts on this line and is not closed; add the closing \", or remove "
                    "the stray one");
    return NULL;
}

static const char *skip_comment(const char *opening, tb_err_t *err) {
    bool covers_setting = false;
    for (const char *at = opening + strlen("/*"); *at; at++) {
        if (starts_with(at, "*/"))
            return at + strlen("*/");
        covers_setting |= *at == '\n' && looks_like_setting(at + 1);
        /* A second opening sign after settings: the next closing sign belongs to that one. */
        if (covers_setting && isspace((unsigned char)at[-1]) && starts_with(at, "/*") &&
            !starts_with(at, "/*/"))
            break;
    }
    tb_err_set(err, "a comment starts on this line and is not closed; add */ where it should end");
    return NULL;
}

/* Gets the first letter of a word. If that is a setting's name, checks the number after it. */
static const char *skip_name(const char *start, tb_err_t *err) {
    const char *end = start;
    while (isalnum((unsigned char)*end) || *end == '_' || *end == '-')
        end++;
    const char *sign = end + strspn(end, SPACES);
    if (*sign != '=' && *sign != ':')
        return end;
    const char *value = sign + 1 + strspn(sign + 1, SPACES);
    return tb_conf_check_number((tb_str_t){start, (size_t)(end - start)}, value, err) ? end : NULL;
}

bool tb_conf_check_syntax(const char *text, const char **mistake, tb_err_t *err) {
    while (text && *text) {
        *mistake = text;
        if (starts_with(text, "@include"))
            return tb_fail(err, "cannot include a file; @include is not supported, so put those "
                                "settings here");
        if (*text == '"')
            text = skip_string(text, err);
        else if (starts_with(text, "/*"))
            text = skip_comment(text, err);
        else if (*text == '#' || starts_with(text, "//"))
            text += strcspn(text, "\n");
        else if (isalpha((unsigned char)*text))
            text = skip_name(text, err);
        else
            text++;
    }
    return text != NULL;
}
