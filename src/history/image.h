/* Knows an image by its bytes, since labels are often wrong. */
#pragma once

#include "core/str.h"

#include <stdint.h>

typedef struct {
    const char *media_type;
    uint32_t width, height;
} tb_image_t;

/* False unless `bytes` start as a PNG, JPEG, GIF or WebP image of some size does. */
bool tb_image_inspect(tb_str_t bytes, tb_image_t *image);
