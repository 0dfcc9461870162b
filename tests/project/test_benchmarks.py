import shutil
import sys

import pytest
import scipy
from commands import ROOT, run

BENCHMARK = """
from collections.abc import Iterator
from measure import Row

def part() -> Iterator[Row]:
    yield Row("a toy", 2, "SciPy's own", SECONDS)

def whole(size=1) -> Iterator[Row]:
    yield from part()
    yield Row("the same, but larger", 2, "SciPy's own", 1)

def broken() -> Iterator[Row]:
    import a_missing_peer
"""


@pytest.mark.slow
def test_a_run_replaces_only_its_own_figures(tmp_path):
    for name in ("benchmarks", "docs"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("api", "__pycache__"))
    shutil.copy(ROOT / "README.md", tmp_path)
    for seconds, chosen, status in ((5, "toy", 1), (14, "toy.whole", 0)):
        (tmp_path / "benchmarks" / "toy.py").write_text(BENCHMARK.replace("SECONDS", str(seconds)))
        run([sys.executable, tmp_path / "benchmarks" / "run.py", chosen], status=status)

    def new_lines(name):
        old, new = (set((folder / name).read_text(encoding="utf-8").splitlines()) for folder in (ROOT, tmp_path))
        assert old <= new, "a figure was lost, or a table does not follow figures.csv"
        return new - old

    assert new_lines("benchmarks/figures.csv") == {
        f"toy.whole,a toy,2,SciPy's own,{scipy.__version__},14,7",
        f'toy.whole,"a toy, but larger",2,SciPy\'s own,{scipy.__version__},1,0.5',
    }
    assert new_lines("docs/performance.md") == {
        f"| a toy | 2 | SciPy's own | {scipy.__version__} | **7×** | 0.5× in 1 | `toy.whole` |"
    }
    assert not new_lines("README.md")
