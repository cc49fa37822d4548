"""How a command ends, and what it leaves unloaded."""

import signal
import subprocess
import sys

import pytest

import edgeopf
from edgeopf.cli import COMMANDS, main
from edgeopf.cli.frame import guarded
from edgeopf.cli.progress import ProgressLine
from edgeopf.view import Progress


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def without(package, code):
    return python(f"import sys; sys.modules[{package!r}] = None\n{code}")


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (edgeopf.InputError("one", "two"), 2, "x: error: one\nx: error: two\n"),
        (edgeopf.InputError("bus \x1b[2J"), 2, "x: error: bus \\x1b[2J\n"),
        (edgeopf.TransportError("no broker"), 3, "x: error: no broker\n"),
        (PermissionError(13, "Denied", "a.m"), 2, "x: error: a.m: Denied\n"),
        (MemoryError(), 2, "x: error: out of memory\n"),
        (KeyboardInterrupt(), 130, "x: interrupted\n"),
    ],
)
def test_a_failure_is_a_message_and_a_status(capsys, error, status, message):
    def command():
        raise error

    assert guarded("x", command) == status
    assert capsys.readouterr() == ("", message)


def test_a_bug_does_not_pass_for_an_infeasible_case(capsys):
    assert guarded("x", lambda: 1 // 0) == 70
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_sigterm_unwinds(capsys):
    before = signal.getsignal(signal.SIGTERM)
    assert guarded("x", lambda: signal.raise_signal(signal.SIGTERM)) == 143
    assert capsys.readouterr().err == "x: terminated\n"
    assert signal.getsignal(signal.SIGTERM) == before


def test_a_closed_pipe_ends_quietly():
    code = (
        "import sys; from edgeopf.cli.frame import guarded\n"
        "sys.exit(guarded('x', lambda: print(sys.stdin.read())))"
    )
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        process.stdout.close()
        process.stdin.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_no_command_prints_the_help(capsys):
    assert main([]) == 2
    help_text = capsys.readouterr().err
    assert all(name in help_text for name in COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_help(capsys, name):
    with pytest.raises(SystemExit) as caught:
        main([name, "--help"])
    assert caught.value.code == 0
    assert f"usage: edgeopf {name}" in capsys.readouterr().out


def test_a_node_starts_without_numpy():
    run = without("numpy", "from edgeopf.cli import main; main(['node', '--help'])")
    assert (run.returncode, run.stderr) == (0, "")


def test_a_missing_package_names_its_extra():
    hint = "needs the package numpy, which is not installed: pip install 'edgeopf[solve]'"
    run = without("numpy", "from edgeopf.cli import main; sys.exit(main(['solve', 'a.m']))")
    assert (run.returncode, run.stderr) == (2, f"edgeopf: error: this {hint}\n")
    assert hint in without("numpy", "import edgeopf; edgeopf.solve").stderr


def test_every_public_name_exists():
    assert all(callable(getattr(edgeopf, name)) for name in edgeopf.__all__)
    assert set(edgeopf.__all__) <= set(dir(edgeopf))
    assert not hasattr(edgeopf, "nothing")


def test_progress_is_silent_at_first_and_then_sparse(capsys, monkeypatch):
    clock = iter([0, 1, 6, 7])
    monkeypatch.setattr("edgeopf.cli.progress.time.monotonic", lambda: next(clock, 7))
    with ProgressLine("admm") as show:
        for iteration in (10, 1200, 1300):
            show(Progress(iteration, 1e-3, 2e-4, 42.5))
    expected = "admm: 6 s, iteration 1,200, residuals 1.0e-03 and 2.0e-04, cost 42.5\n"
    assert capsys.readouterr() == ("", expected)
