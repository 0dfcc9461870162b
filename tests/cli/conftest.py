import shlex

import pytest

from hpcparticles.cli.main import main


@pytest.fixture
def command(folder, capsys):
    """Runs a line in this process, which saves starting another. It gives what was printed, to both streams."""

    def run(line, status=0):
        capsys.readouterr()
        found = main([*shlex.split(line), "--backend", "cpu"])
        said = "".join(capsys.readouterr())
        assert found == status, said
        return said

    return run
