"""Turn a run into a noise report, or into a file for other programs."""

from atm_tracker.analysis.build import analyze
from atm_tracker.analysis.device.results import DeviceAnalysis
from atm_tracker.analysis.export import export_run
from atm_tracker.analysis.report.page import write_report
from atm_tracker.analysis.results import Analysis

__all__ = ["Analysis", "DeviceAnalysis", "analyze", "export_run", "write_report"]
