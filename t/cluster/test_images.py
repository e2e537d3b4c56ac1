"""What auto/images builds."""

import io
import tarfile

import pytest

from harness import ROOT

from .images import build
from .tool import run


def files(image):
    found = {}
    for layer in image.layers:
        with tarfile.open(fileobj=io.BytesIO(layer)) as tar:
            found |= {each.name: tar.extractfile(each).read() for each in tar if each.isfile()}
    return found


def test_each_image_has_the_binary_its_settings_and_roots_and_nothing_else(images):
    for role, image in images.items():
        held = files(image)
        assert held.pop("usr/bin/tightbeam") == (ROOT / "objs/static/tightbeam").read_bytes()
        if role != "daemon":
            settings = ROOT / f"deploy/images/{role}.conf"
            assert held.pop("etc/tightbeam/tightbeam.conf") == settings.read_bytes()
        assert held.keys() == {"usr/lib/ssl/cert.pem"}
        assert all(roots.count(b"BEGIN CERTIFICATE") > 100 for roots in held.values())
        assert image.config["User"] == "65534:65534"


def test_the_daemons_image_adds_only_a_link_and_starts_by_it(images):
    image = images["daemon"]
    with tarfile.open(fileobj=io.BytesIO(image.layers[-1])) as tar:
        added = [(each.name, each.issym(), each.linkname) for each in tar if not each.isdir()]
    assert added == [("usr/bin/tightbeam-daemon", True, "tightbeam")]
    assert image.config["Entrypoint"] == ["/usr/bin/tightbeam-daemon"]
    assert image.config["Cmd"] == ["start"]


def test_the_images_differ_only_in_their_last_layer(images):
    assert len({tuple(image.layers[:-1]) for image in images.values()}) == 1


def test_a_prefix_names_the_images_and_an_added_ca_brings_no_key(images, authority, tmp_path):
    both = tmp_path / "key and certificate.pem"
    both.write_bytes(authority.key.read_bytes() + authority.cert.read_bytes())
    for role, image in build(tmp_path, "--prefix", "registry.test/team/", "--add-ca", both).items():
        assert {name.split(":")[0] for name in image.names} == {
            f"registry.test/team/tightbeam-{role}"
        }
        roots = files(image)["usr/lib/ssl/cert.pem"]
        assert authority.cert.read_bytes() in roots and b"PRIVATE KEY" not in roots


@pytest.mark.parametrize("arguments, message", [
    (["--push"], "unknown option --push"),
    (["--prefix"], "--prefix needs a value"),
    (["--archives", "a:b"], "use a path with no colon"),
    (["--add-ca", "/dev/null"], "/dev/null holds no certificate"),
    (["--binary", "absent"], "absent is not a file"),
    (["--arch", "arm64"], "--arch needs --binary"),
    (["--binary", "/bin/sh"], "needs shared libraries"),
    (["--binary", "/bin/sh", "--arch", "vax"], "unknown architecture vax"),
    (["--binary", "/etc/passwd", "--arch", "arm64"], "is not for arm64"),
])
def test_bad_arguments_are_refused(arguments, message):
    done = run(ROOT / "auto/images", *arguments, check=False)
    assert done.returncode == 2 and message in done.stderr
