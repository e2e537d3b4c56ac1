"""A private certificate authority and a server's certificate, made with openssl(1)."""

import ssl
import subprocess
from pathlib import Path


class Authority:
    def __init__(self, directory: Path, names: str = "IP:127.0.0.1,IP:::1") -> None:
        """`names` is the certificate's subjectAltName."""
        directory.mkdir(exist_ok=True)
        self.ca = directory / "ca.crt"
        self.cert = directory / "server.crt"
        self.key = directory / "server.key"
        ca_key = directory / "ca.key"
        _issue(self.ca, ca_key, f"/CN=Test CA {directory.name}")
        _issue(
            self.cert, self.key, "/CN=127.0.0.1", "-CA", str(self.ca), "-CAkey", str(ca_key),
            "-addext", f"subjectAltName={names}",
            "-addext", "basicConstraints=CA:FALSE",
        )

    def server_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.cert, self.key)
        return context


def _issue(cert: Path, key: Path, subject: str, *options: str) -> None:
    subprocess.run(
        ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
         "-nodes", "-days", "2", "-subj", subject, "-keyout", str(key), "-out", str(cert),
         *options],
        check=True, capture_output=True,
    )
