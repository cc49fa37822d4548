"""The commands of the README and the tutorial work as they stand in the pages.

A page's `sh` and `python` blocks run in order in one shell, in an empty folder, and a `matlab`
block is saved under its function's name. A `text` block shows lines that the block before it must
print; `...` stands for lines left out.

The README's `make` lines are not run from here, since `make test` is what runs this test and
`make demo` takes half a minute. Instead `make --dry-run` must expand them to the right commands,
and tests/cli/test_demo.py runs `edgeopf demo` and checks its figures.
"""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from edgeopf.fleet.launch.broker import free_port
from tests.support.brokers import PATIENCE_SECONDS

ROOT = Path(__file__).parents[2]
SEPARATOR = "=== end of a block ==="


def blocks(page):
    tokens = MarkdownIt().parse((ROOT / page).read_text(encoding="utf-8"))
    return [(token.info, token.content) for token in tokens if token.type == "fence"]


def run_in_shell(commands, folder):
    """Return what each command prints. Any failure ends the shell, and all that it started."""
    script = "".join(f"{command}\necho '{SEPARATOR}'\n" for command in commands) + "wait"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (folder / "stdout").open("w") as out, (folder / "stderr").open("w") as err:
        shell = subprocess.Popen(
            ["bash", "-e", "-c", script],
            cwd=folder,
            env=os.environ | {"PATH": path, "PORT": str(free_port())},
            stdout=out,
            stderr=err,
            start_new_session=True,
        )
    try:
        assert shell.wait(3 * PATIENCE_SECONDS) == 0, (folder / "stderr").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    return (folder / "stdout").read_text().split(SEPARATOR)


def follow(steps, folder):
    """Do what the blocks say, and return how many shown lines were compared."""
    commands, shown = [], []
    for language, text in steps:
        if language == "matlab":
            (folder / f"{re.match(r'function mpc = (.+)', text)[1]}.m").write_text(text)
        elif language == "text":
            lines = [line for line in text.splitlines() if line.strip() not in ("", "...")]
            shown += [(len(commands) - 1, line) for line in lines]
        else:
            commands.append({"sh": text, "python": f"python -c {shlex.quote(text)}"}[language])
    printed = run_in_shell(commands, folder)
    for step, line in shown:
        assert line in printed[step].splitlines(), commands[step]
    return len(shown)


def test_the_tutorial_can_be_followed(tmp_path):
    assert follow(blocks("docs/tutorial.md"), tmp_path) > 0
    assert (tmp_path / "village.html").exists()
    assert (tmp_path / "day.html").exists()


def test_the_readme_can_be_followed_in_a_clone(tmp_path):
    (tmp_path / "edgeopf").symlink_to(ROOT / "edgeopf")
    (tmp_path / ".venv").symlink_to(sys.prefix)
    _make_lines, _demo_output, *steps = blocks("README.md")
    assert follow(steps, tmp_path) > 0
    assert (tmp_path / "feeder.html").exists()


def test_the_page_on_schedules_can_be_followed(tmp_path):
    (tmp_path / "edgeopf").symlink_to(ROOT / "edgeopf")
    assert follow(blocks("docs/schedule.md"), tmp_path) > 0
    assert (tmp_path / "day.html").exists()


def test_the_python_examples_of_solving_run(tmp_path):
    (tmp_path / "edgeopf").symlink_to(ROOT / "edgeopf")
    examples = [text for language, text in blocks("docs/solving.md") if language == "python"]
    once, repeated, _ = run_in_shell([f"python -c {shlex.quote(x)}" for x in examples], tmp_path)
    assert float(once.split()[0]) < 0
    assert repeated.split()[::3] == ["optimal"] * 3


def test_the_readmes_make_targets_run_the_demo_and_the_tests():
    lines = [shlex.split(line, comments=True) for line in blocks("README.md")[0][1].splitlines()]
    demo, test = (
        subprocess.check_output([*line, "--dry-run"], cwd=ROOT, text=True) for line in lines
    )
    assert "bin/edgeopf demo" in demo
    assert "-m pytest" in test


@pytest.mark.parametrize(
    ("page", "rule"),
    [
        ("```\nthe last row```\n\n| a table |\n|---|\n\n```python\ncode\n```\n", "MD070"),
        ("```sh\nnever closed\n", "MD046"),
        ("[a page](missing.md)\n", "MD057"),
        ("[an anchor](other.md#missing)\n", "MD051"),
        ("[an anchor](#missing)\n", "MD051"),
        ("[all is well](other.md#a-heading)\n\n```sh\ncode\n```\n", None),
    ],
)
def test_the_linter_finds_broken_fences_and_links(tmp_path, page, rule):
    (tmp_path / "page.md").write_text(f"# Page\n\n{page}")
    (tmp_path / "other.md").write_text("# A heading\n")
    rumdl = Path(sys.executable).with_name("rumdl")
    command = [rumdl, "check", "--config", ROOT / "pyproject.toml", "."]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert set(re.findall(r"\[(MD\d+)\]", run.stdout)) == ({rule} if rule else set())
    assert run.returncode == (1 if rule else 0)
