/* What stands behind reader.h: a directory or an archive (reader_files.c), or a database
 * (postgres/reader.c). Each puts these structs first in larger ones of its own. */
#pragma once

#include "store/reader.h"

typedef struct tb_reader_source tb_reader_source_t;

struct tb_reader {
    const tb_reader_source_t *source;
    char place[TB_PATH_SIZE];
};

struct tb_log_listing {
    const tb_reader_t *reader;
};

typedef struct {
    bool (*read)(tb_log_view_t *view, off_t offset, size_t len, tb_buf_t *out, tb_err_t *err);
    tb_view_change_t (*refresh)(tb_log_view_t *view);
    void (*close)(tb_log_view_t *view);
    /* NULL unless replicas share the store. */
    bool (*activity)(const tb_log_view_t *view, tb_log_activity_t *activity, tb_err_t *err);
} tb_view_kind_t;

struct tb_log_view {
    const tb_view_kind_t *kind;
    tb_line_reader_t lines; /* Its path is the view's place. */
    off_t size;
    tb_ms_t changed;
};

/* Each does what the function in reader.h with the like name does. A log's name is valid. */
struct tb_reader_source {
    void (*close)(tb_reader_t *reader);
    tb_log_listing_t *(*list)(const tb_reader_t *reader);
    tb_listed_t (*next_file)(tb_log_listing_t *listing, char name[PATH_MAX], tb_err_t *err);
    tb_listed_t (*next_log)(tb_log_listing_t *listing, tb_log_info_t *info, tb_err_t *err);
    void (*close_listing)(tb_log_listing_t *listing);
    bool (*find_log)(const tb_reader_t *reader, const char *name, tb_log_info_t *info,
                     tb_err_t *err);
    tb_log_view_t *(*open_file)(const tb_reader_t *reader, const char *name, tb_err_t *err);
    bool (*last_checkpoint)(const tb_reader_t *reader, tb_buf_t *line, tb_err_t *err);
    tb_chain_t (*newest_checkpoint)(const tb_reader_t *reader);
    tb_spending_table_t *(*spending)(const tb_reader_t *reader, tb_err_t *err);
    bool (*find_instance)(const tb_reader_t *reader, char pid_file[TB_PATH_SIZE]);
    /* Only a database has these. */
    bool (*take_snapshot)(const tb_reader_t *reader, tb_err_t *err);
    tb_newer_lines_t (*newer_lines)(const tb_reader_t *reader, const char *name);
};
