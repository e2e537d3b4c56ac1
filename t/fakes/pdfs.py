"""A small PDF for tests, and the check that the providers' fakes make of one."""

import base64
import binascii

MEDIA_TYPE = "application/pdf"
PDF = b"""%PDF-1.4
1 0 obj <</Type/Catalog/Pages 2 0 R>> endobj
2 0 obj <</Type/Pages/Kids[3 0 R]/Count 1>> endobj
3 0 obj <</Type/Page/Parent 2 0 R/MediaBox[0 0 72 72]>> endobj
trailer <</Root 1 0 R>>
%%EOF
"""


def is_pdf(data: str) -> bool:
    """`data` is in base64. Readers look for the header in the first 1024 bytes."""
    try:
        return b"%PDF-" in base64.b64decode(data, validate=True)[:1024]
    except binascii.Error:
        return False
