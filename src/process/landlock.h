/* Landlock, which keeps a process to the files that it was granted. A grant belongs to the file or
 * directory itself, not to its path, and that of a directory covers all that is below it. */
#pragma once

#include <stdbool.h>

typedef enum {
    TB_GRANT_FILE,    /* Reading one file. */
    TB_GRANT_LISTING, /* Listing a directory, but reading no file in it. */
    TB_GRANT_READING, /* Listing a directory, and reading its files. */
    TB_GRANT_KEEPING, /* The same, and also making, writing and removing them. */
} tb_grant_t;

bool tb_landlock_is_available(void);

/* These set errno if they fail. */
int tb_landlock_new(void); /* Returns the descriptor of an empty set of rules, or -1. */
bool tb_landlock_grant(int rules, int fd, tb_grant_t grant);
/* Leaves out a directory that does not exist. */
bool tb_landlock_grant_dir(int rules, const char *dir, tb_grant_t grant);
/* Applies the rules to this thread, and to the threads that it starts from now on. */
bool tb_landlock_enter(int rules);
