#!/usr/bin/python3
"""Prints a CycloneDX SBOM of a static binary."""

import argparse
import hashlib
import json
import sys
from pathlib import Path
from urllib.parse import quote


def libraries(sources: Path) -> list[dict[str, str]]:
    found = []
    for number, line in enumerate(sources.read_text().splitlines(), 1):
        if len(line.split()) not in (2, 3):
            sys.exit(f"{sources}:{number}: want a package and its version; run auto/musl again")
        name, version, *given_purl = line.split()
        debian_purl = f"pkg:deb/debian/{quote(name)}@{quote(version)}?arch=source&distro=debian-12"
        purl = given_purl[0] if given_purl else debian_purl
        found.append(
            {"type": "library", "bom-ref": name, "name": name, "version": version, "purl": purl}
        )
    if not found:
        sys.exit(f"{sources} lists no package; run auto/musl again")
    return found


def sbom(binary: Path, version: str, sources: Path) -> dict[str, object]:
    linked = libraries(sources)
    digest = hashlib.sha256(binary.read_bytes()).hexdigest()
    return {
        "bomFormat": "CycloneDX",
        "specVersion": "1.5",
        "version": 1,
        "metadata": {
            "component": {
                "type": "application",
                "bom-ref": "tightbeam",
                "name": "tightbeam",
                "version": version,
                "hashes": [{"alg": "SHA-256", "content": digest}],
            }
        },
        "components": linked,
        "dependencies": [{"ref": "tightbeam", "dependsOn": [each["bom-ref"] for each in linked]}],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("version")
    parser.add_argument(
        "sources",
        type=Path,
        help='a line "PACKAGE VERSION" for each linked package; a purl follows if not from Debian',
    )
    given = parser.parse_args()
    try:
        print(json.dumps(sbom(given.binary, given.version, given.sources), indent=2))
    except OSError as error:
        sys.exit(f"cannot read {error.filename}: {error.strerror}")


if __name__ == "__main__":
    main()
