import pytest


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    """Drawing them takes longer than these runs do."""
    monkeypatch.setattr("robusteval.report.run_report.standard_plots", lambda *arguments, **options: {})
