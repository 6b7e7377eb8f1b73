"""Self-contained HTML pages, without scripts, whose size does not grow with the problem's."""

from pyrossm.study.report.run import run_page
from pyrossm.study.report.sweep import study_page

__all__ = ["run_page", "study_page"]
