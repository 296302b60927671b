import pytest
from click.testing import CliRunner

from jaxupo.cli import cli


@pytest.fixture
def command(monkeypatch):
    """Runs `jaxupo` in this process, without its process-wide set-up."""
    monkeypatch.delenv("JAXUPO_TRACEBACK", raising=False)
    return lambda *arguments: CliRunner().invoke(cli, list(map(str, arguments)))
