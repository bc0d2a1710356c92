"""What is drawn from run folders: reports, tables and figures."""

from robusteval.report.run_report import write_report

__all__ = ["write_report"]
