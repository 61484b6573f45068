import pytest

from torchscad.cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run `torchscad denoise` in an empty folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = main(["denoise", *map(str, arguments)])
        printed = capsys.readouterr()
        assert result == status, printed
        return printed.err if status else printed.out

    return run
