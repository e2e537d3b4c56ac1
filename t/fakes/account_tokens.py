"""Signs service accounts' tokens as a Kubernetes API server does, with openssl(1)."""

import base64
import hashlib
import json
import subprocess
import time
import uuid
from pathlib import Path
from typing import Any, Optional, Union

from .refusal import Json

ISSUER = "https://kubernetes.default.svc.cluster.local"
# Each curve, and the bytes of one of its numbers.
_CURVES = {"ES256": ("P-256", 32), "ES384": ("P-384", 48), "ES512": ("P-521", 66)}
ALGORITHMS = ["RS256", *_CURVES]


def base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def part(value: Json) -> str:
    """A token's header or payload. A member that is None is left out."""
    return base64url(json.dumps({k: v for k, v in value.items() if v is not None}).encode())


def claims(namespace: str, account: str, **changes: Any) -> Json:
    now = int(time.time())
    return {
        "aud": ["tightbeam"], "exp": now + 3600, "iat": now, "iss": ISSUER, "nbf": now,
        "jti": str(uuid.uuid4()), "sub": f"system:serviceaccount:{namespace}:{account}",
        "kubernetes.io": {
            "namespace": namespace, "serviceaccount": {"name": account, "uid": str(uuid.uuid4())},
        },
    } | changes


def _openssl(*arguments: Union[str, Path], stdin: bytes = b"") -> bytes:
    command = ["openssl", *map(str, arguments)]
    return subprocess.run(command, input=stdin, check=True, capture_output=True).stdout


def _side_by_side(der: bytes, size: int) -> bytes:
    """An ECDSA signature's two numbers, as a token has them."""
    rest, numbers = der[3 if der[1] & 0x80 else 2:], b""
    while rest:
        end = 2 + rest[1]
        numbers += int.from_bytes(rest[2:end], "big").to_bytes(size, "big")
        rest = rest[end:]
    return numbers


class SigningKey:
    def __init__(self, path: Path, algorithm: str = "ES256") -> None:
        """Makes the key, unless that file has one."""
        self.path, self.algorithm = path, algorithm
        if not path.exists():
            curve = _CURVES.get(algorithm)
            options = ["EC", "-pkeyopt", f"ec_paramgen_curve:{curve[0]}"] if curve else ["RSA"]
            _openssl("genpkey", "-out", path, "-algorithm", *options)
        self.public = _openssl("pkey", "-in", path, "-pubout", "-outform", "DER")
        self.id = base64url(hashlib.sha256(self.public).digest())

    def jwk(self) -> Json:
        """The public key's numbers are at the end of its DER form."""
        common, der = {"use": "sig", "kid": self.id, "alg": self.algorithm}, self.public
        if self.algorithm not in _CURVES:
            return common | {"kty": "RSA", "n": base64url(der[-261:-5]), "e": base64url(der[-3:])}
        curve, size = _CURVES[self.algorithm]
        x, y = base64url(der[-2 * size:-size]), base64url(der[-size:])
        return common | {"kty": "EC", "crv": curve, "x": x, "y": y}

    def sign(self, payload: Json, header: Optional[Json] = None) -> str:
        text = f"{part({'alg': self.algorithm, 'kid': self.id} | (header or {}))}.{part(payload)}"
        digest = f"-sha{self.algorithm[2:]}"
        signature = _openssl("dgst", digest, "-sign", self.path, stdin=text.encode())
        if self.algorithm in _CURVES:
            signature = _side_by_side(signature, _CURVES[self.algorithm][1])
        return f"{text}.{base64url(signature)}"
