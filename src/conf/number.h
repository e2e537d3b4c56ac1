/* The rule for a number in the configuration file. It looks at the number's spelling, which
 * libconfig does not keep: to that library 500.000 is 500, though its writer may mean 500000. */
#pragma once

#include "core/err.h"
#include "core/str.h"

/* `text` starts at the value of the setting `name`, which is given without its group. A value that
 * does not start as a number passes. */
bool tb_conf_check_number(tb_str_t name, const char *text, tb_err_t *err);
