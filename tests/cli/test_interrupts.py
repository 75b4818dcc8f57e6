import signal

import pytest

from fsgl_cli.cli import main


def failing_with(cause):
    def execute(*arguments):
        raise SystemError("a kernel returned a result with an exception set") from cause

    return execute


def test_a_signal_that_numba_wraps_still_stops_the_command_cleanly(monkeypatch, capsys):
    monkeypatch.setattr(main, "_execute", failing_with(KeyboardInterrupt(signal.SIGTERM)))
    with pytest.raises(SystemExit) as stopped:
        main._guarded("localize", {})
    assert stopped.value.code == 143
    assert capsys.readouterr().err.startswith("Stopped.")


def test_another_system_error_is_not_taken_for_a_signal(monkeypatch):
    monkeypatch.setattr(main, "_execute", failing_with(ValueError()))
    with pytest.raises(SystemError):
        main._guarded("localize", {})
