#include "history/image.h"

/* These two give 0 for a field past the end, and a size of 0 is refused. */

static uint32_t big_endian(tb_str_t bytes, size_t at, size_t len) {
    uint32_t value = 0;
    for (size_t i = 0; at + len <= bytes.len && i < len; i++)
        value = value << 8 | (unsigned char)bytes.ptr[at + i];
    return value;
}

static uint32_t little_endian(tb_str_t bytes, size_t at, size_t len) {
    uint32_t value = 0;
    for (size_t i = len; at + len <= bytes.len && i > 0; i--)
        value = value << 8 | (unsigned char)bytes.ptr[at + i - 1];
    return value;
}

static bool has_at(tb_str_t bytes, size_t at, const char *mark) {
    return at <= bytes.len && tb_str_starts(tb_str_skip(bytes, at), mark);
}

static tb_image_t inspect_jpeg(tb_str_t bytes) {
    for (size_t at = 2; big_endian(bytes, at, 1) == 0xff;) {
        const uint32_t marker = big_endian(bytes, at + 1, 1);
        /* The markers C0 to CF start a frame, except for three that are used for other things. */
        if (marker >> 4 == 0xc && marker != 0xc4 && marker != 0xc8 && marker != 0xcc)
            return (tb_image_t){"image/jpeg", big_endian(bytes, at + 7, 2),
                                big_endian(bytes, at + 5, 2)};
        at += marker == 0xff ? 1 : 2 + big_endian(bytes, at + 2, 2);
    }
    return (tb_image_t){0};
}

static tb_image_t inspect_webp(tb_str_t bytes) {
    const char *type = "image/webp";
    if (has_at(bytes, 12, "VP8 "))
        return (tb_image_t){type, little_endian(bytes, 26, 2) & 0x3fff,
                            little_endian(bytes, 28, 2) & 0x3fff};
    if (has_at(bytes, 12, "VP8L") && bytes.len >= 25) {
        const uint32_t sides = little_endian(bytes, 21, 4);
        return (tb_image_t){type, (sides & 0x3fff) + 1, (sides >> 14 & 0x3fff) + 1};
    }
    if (has_at(bytes, 12, "VP8X") && bytes.len >= 30)
        return (tb_image_t){type, little_endian(bytes, 24, 3) + 1, little_endian(bytes, 27, 3) + 1};
    return (tb_image_t){0};
}

bool tb_image_inspect(tb_str_t bytes, tb_image_t *image) {
    *image = (tb_image_t){0};
    if (has_at(bytes, 0, "\x89PNG\r\n\x1a\n") && has_at(bytes, 12, "IHDR"))
        *image = (tb_image_t){"image/png", big_endian(bytes, 16, 4), big_endian(bytes, 20, 4)};
    else if (has_at(bytes, 0, "GIF87a") || has_at(bytes, 0, "GIF89a"))
        *image = (tb_image_t){"image/gif", little_endian(bytes, 6, 2), little_endian(bytes, 8, 2)};
    else if (has_at(bytes, 0, "\xff\xd8"))
        *image = inspect_jpeg(bytes);
    else if (has_at(bytes, 0, "RIFF") && has_at(bytes, 8, "WEBP"))
        *image = inspect_webp(bytes);
    return image->width > 0 && image->height > 0;
}
