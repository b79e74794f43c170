import sys

import pytest

from bwdask.cli import main


@pytest.fixture
def call(monkeypatch, capfd, tmp_path):
    """The command in this process: its exit status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["bwdask", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, *capfd.readouterr()

    return run
