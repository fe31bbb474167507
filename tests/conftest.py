import json
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None
)
settings.register_profile("deep", settings.get_profile("quick"), max_examples=5000)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def reference():
    """Values computed apart from the project, where they lie beside the checkout."""
    path = Path(__file__).parents[2] / "shared" / "reference.json"
    if not path.exists():
        pytest.skip("the folder of reference values is not beside the checkout")
    return json.loads(path.read_text(encoding="utf-8"))
