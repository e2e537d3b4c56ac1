/* src/archive moves a history in and out of a tar archive, whose names are the paths inside the
 * history directory (history/files.h).
 *
 *   tar_reader.h  an archive as a history that can be read, and so verified
 *   tar_writer.h  writes an archive
 *   export.h      chooses what goes into an archive
 *   import.h      chooses what is taken from one; store/importer.h does the writing
 *
 * An export of one client or one conversation must not show the others' names. So in place of the
 * checkpoints it has an extract of them (history/checkpoint.h), whose signatures still verify. */
#pragma once

#include "store/reader.h"

#define TB_ARCHIVE_ENTRIES_MAX 2000000

typedef struct {
    int fd;
    const char *name;     /* For messages. */
    const char *temp_dir; /* The files are held on its volume until the reader is closed. */
    /* Called for each file that is left out since it is no part of a history. */
    void (*foreign)(void *ctx, const char *path);
    void *ctx;
} tb_tar_source_t;

/* Whether the file starts as a tar archive or as gzip does. */
bool tb_tar_is_archive(const char *path);
/* Reads the whole archive, which may be compressed with gzip, and may have the history in a folder.
 * It refuses one that is cut short, or has a link, a device, a sparse file, a path that leads out
 * of its folder, or a file twice. NULL after a failure. */
tb_reader_t *tb_tar_read(const tb_tar_source_t *source, tb_err_t *err);
