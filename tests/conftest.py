"""Rules for the whole suite."""

import signal

import pytest

# These need built wheels: `make test-arm` and `make test-install` name them.
collect_ignore = ["release"]
pytest_plugins = ["tests.support.firmware"]


def pytest_configure():
    """A background job ignores Ctrl-C, and the commands under test would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_sessionfinish(session):
    """A skipped test shows nothing, so it fails the run."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if reporter.stats.get("skipped") and session.exitstatus == pytest.ExitCode.OK:
        reporter.write_line("\nA test was skipped, which counts as a failure.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
