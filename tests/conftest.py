import gc
import os
import shutil
import subprocess

import pytest
from derive_time import LAWS
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None
)
settings.register_profile("deep", settings.get_profile("quick"), max_examples=5000)
settings.load_profile("quick")

# SymPy and numba leave millions of live objects, which the default would scan again and again.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture
def family_examples():
    return LAWS


@pytest.fixture(params=[law for law in LAWS if "(" in law])
def family_example(request):
    return request.param


@pytest.fixture
def pdflatex():
    """Compiles a file and returns its log. LaTeX may be missing on a user's machine, not in CI."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        if os.environ.get("CI"):
            pytest.fail("pdflatex and pdftotext are required in CI")
        pytest.skip("needs pdflatex and pdftotext")

    def compile_file(path):
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", path.name]
        for _ in range(2):
            run = subprocess.run(command, cwd=path.parent, capture_output=True)
            log = run.stdout.decode(errors="replace")
            assert run.returncode == 0, log[-2000:]
        return log

    return compile_file
