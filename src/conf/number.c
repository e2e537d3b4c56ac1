#include "conf/number.h"

#include "conf/table.h"

#include <ctype.h>

#define DIGITS "0123456789"
#define LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"

static bool has_count(const tb_directive_t *table, tb_str_t name) {
    for (const tb_directive_t *row = table; row->name; row++) {
        const char *dot = strchr(row->name, '.');
        if (row->parse == tb_directive_count && tb_str_is(name, dot ? dot + 1 : row->name))
            return true;
    }
    return false;
}

static bool is_count(tb_str_t name) {
    return has_count(tb_main_directives, name) || has_count(tb_model_directives, name);
}

/* True if `text` starts with a sign that people put between digits, and a digit. */
static bool starts_with_separator(const char *text) {
    static const char *const separators[] = {",", ".", "_", "'", " ", "\u00a0", "\u202f", "\u2019"};
    for (size_t i = 0; i < TB_COUNT(separators); i++)
        if (tb_str_starts(tb_str(text), separators[i]) &&
            isdigit((unsigned char)text[strlen(separators[i])]))
            return true;
    return false;
}

static size_t exponent_length(const char *text) {
    if (tolower((unsigned char)*text) != 'e')
        return 0;
    const size_t sign = text[1] == '+' || text[1] == '-';
    const size_t digits = strspn(text + 1 + sign, DIGITS);
    return digits ? 1 + sign + digits : 0;
}

/* Returns the cause and the remedy, or NULL. */
static const char *find_mistake(tb_str_t name, const char *text) {
    const size_t whole = strspn(text, DIGITS);
    if (whole == 0 || (text[0] == '0' && tolower((unsigned char)text[1]) == 'x'))
        return NULL;
    if (whole > 1 && text[0] == '0')
        return "starts with a zero, which could mean octal; remove the zero";
    const char *end = text + whole;
    const size_t decimals = *end == '.' ? strspn(end + 1, DIGITS) : 0;
    end += (*end == '.') + decimals;
    end += exponent_length(end);
    end += strspn(end, "L");
    if (starts_with_separator(end) || (decimals == 3 && is_count(name)))
        return "has a separator between its digits; write digits alone, as in 500000, and a point "
               "only before a fraction";
    if (strspn(end, LETTERS "%") > 0)
        return "has a unit; write the number alone, as in 500000 for 500k, or 300 for 5 minutes";
    return NULL;
}

bool tb_conf_check_number(tb_str_t name, const char *text, tb_err_t *err) {
    /* Enough for any number, so that the work does not grow with the file. */
    char start[64];
    text += *text == '-' || *text == '+';
    tb_str_copy(start, sizeof start, (tb_str_t){text, strnlen(text, sizeof start)});
    const char *mistake = find_mistake(name, start);
    return !mistake || tb_fail(err, "%.*s %s", TB_FMT(name), mistake);
}
