import os

# Before wandb is imported: no test may reach a server, or need a key.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", WANDB_SILENT="true", OMP_NUM_THREADS="1")

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "wandb-home"))
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def no_plots(request, monkeypatch):
    """Drawing them takes longer than most tests' runs do."""
    if not request.node.get_closest_marker("plots"):
        for module in ("run_report", "comparison_report"):
            monkeypatch.setattr(f"robusteval.report.{module}.standard_plots", lambda runs: [])


@pytest.fixture(autouse=True)
def tiny_default_guide(request, monkeypatch):
    """Only a test marked `real_guide` downloads a network."""
    from robusteval.models import guides

    from .toys import tiny_guide

    if not request.node.get_closest_marker("real_guide"):
        load = guides._by_name

        def by_name(arguments):
            is_public = '"timm/' in arguments or '"torchvision:' in arguments
            return tiny_guide() if is_public else load(arguments)

        monkeypatch.setattr(guides, "_by_name", by_name)
