"""The includes of src/ point only where the table "Source" of CONTRIBUTING.md lets them."""

import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SOURCE = ROOT / "src"


def read_table():
    """Each directory's row: the directories and single headers that it names."""
    text = (ROOT / "CONTRIBUTING.md").read_text()
    rows = re.findall(r"^\| `src/(\w+)` \|.*\|(.*)\|$", text, re.MULTILINE)
    return {directory: set(re.findall(r"`(.+?)`", named)) for directory, named in rows}


def read_allowed():
    """All that each directory may include. A circle in the table is an error."""
    table, allowed = read_table(), {}
    for name in TopologicalSorter(table).static_order():
        allowed[name] = {name}.union(*(allowed[named] for named in table.get(name, ())))
    return allowed


def test_the_table_has_a_row_for_each_directory():
    assert set(read_table()) == {path.name for path in SOURCE.iterdir() if path.is_dir()}


def test_no_include_points_the_wrong_way():
    allowed = read_allowed()
    wrong = [
        f"{path.relative_to(ROOT)} includes {header}"
        for path in sorted(SOURCE.glob("*/**/*.[ch]"))
        for header in re.findall(r'^\s*#\s*include\s*"(.+?)"', path.read_text(), re.MULTILINE)
        if (SOURCE / header).exists() or (path.parent / header).exists()
        if not allowed[path.relative_to(SOURCE).parts[0]] & {header, header.partition("/")[0]}
    ]
    assert not wrong, "\n".join(wrong)


def test_the_server_worker_may_include_no_reader_of_a_credential():
    assert not read_allowed()["server"] & {"provider", "job", "channel", "mcp", "k8s"}
