"""Makes small images, and reads an image's type and size from its bytes."""

import base64
import struct
import zlib
from typing import NamedTuple, Optional

MEDIA_TYPES = ("image/jpeg", "image/png", "image/gif", "image/webp")
PNG_MAGIC = b"\x89PNG\r\n\x1a\n"

# One pixel each.
GIF = base64.b64decode("R0lGODlhAQABAIAAAAAAAP///yH5BAEAAAAALAAAAAABAAEAAAIBRAA7")
WEBP = base64.b64decode("UklGRhoAAABXRUJQVlA4TA0AAAAvAAAAEAcQERGIiP4HAA==")
JPEG = (
    b"\xff\xd8\xff\xdb\x00\x43\x00" + b"\x01" * 64
    + b"\xff\xc0\x00\x0b\x08\x00\x01\x00\x01\x01\x01\x11\x00"
    + b"\xff\xc4\x00\x14\x00\x01" + bytes(16)
    + b"\xff\xc4\x00\x14\x10\x01" + bytes(16)
    + b"\xff\xda\x00\x08\x01\x01\x00\x00\x3f\x00\x3f\xff\xd9"
)


class Image(NamedTuple):
    media_type: str
    width: int
    height: int


def png(width: int = 1, height: int = 1) -> bytes:
    """A black picture, not compressed: about one byte to a pixel."""

    def chunk(body: bytes) -> bytes:
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    head = chunk(b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0))
    pixels = chunk(b"IDAT" + zlib.compress(bytes((width + 1) * height), 0))
    return PNG_MAGIC + head + pixels + chunk(b"IEND")


def _jpeg_size(data: bytes) -> tuple[int, int]:
    at = 2
    while True:
        marker, length = struct.unpack_from(">HH", data, at)
        if marker in (0xFFC0, 0xFFC1, 0xFFC2):
            height, width = struct.unpack_from(">HH", data, at + 5)
            return width, height
        at += 2 + length


def _webp_size(data: bytes) -> tuple[int, int]:
    if data[12:16] == b"VP8L":
        (bits,) = struct.unpack_from("<I", data, 21)
        return (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1
    if data[12:16] == b"VP8X":
        width, height = struct.unpack_from("3s3s", data, 24)
        return int.from_bytes(width, "little") + 1, int.from_bytes(height, "little") + 1
    width, height = struct.unpack_from("<HH", data, 26)
    return width & 0x3FFF, height & 0x3FFF


def identify(encoded: str) -> Optional[Image]:
    """Takes base64. Returns None for what is not an image of the four types."""
    try:
        data = base64.b64decode(encoded, validate=True)
        if data.startswith(PNG_MAGIC) and data[12:16] == b"IHDR" and b"IEND" in data:
            return Image("image/png", *struct.unpack_from(">II", data, 16))
        if data[:6] in (b"GIF87a", b"GIF89a"):
            return Image("image/gif", *struct.unpack_from("<HH", data, 6))
        if data.startswith(b"\xff\xd8\xff"):
            return Image("image/jpeg", *_jpeg_size(data))
        if data.startswith(b"RIFF") and data[8:12] == b"WEBP":
            return Image("image/webp", *_webp_size(data))
    except (ValueError, struct.error):
        pass
    return None
