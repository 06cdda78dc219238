import pytest

from gemini.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, check its exit status, and give what it printed."""
    monkeypatch.chdir(tmp_path)

    def run_command(*words, status=0):
        try:
            outcome = main([str(word) for word in words])
        except SystemExit as stop:
            outcome = stop.code
        printed = capsys.readouterr()
        assert outcome == status, printed.err
        return printed

    return run_command
