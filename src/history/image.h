/* Finds an image's type and size from its bytes, since a declared media type is often wrong. */
#pragma once

#include "core/str.h"

#include <stdint.h>

typedef struct {
    const char *media_type;
    uint32_t width, height;
} tb_image_t;

/* False unless `bytes` start with the header of a PNG, JPEG, GIF or WebP image that is not empty.
 */
bool tb_image_inspect(tb_str_t bytes, tb_image_t *image);
