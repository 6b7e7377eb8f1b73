"""Data files in, arrays out; and CSV files of results."""

from pyrossm.study.tables.detection.description import Description, describe
from pyrossm.study.tables.reader import read_table
from pyrossm.study.tables.section import DataSection
from pyrossm.study.tables.table import Table
from pyrossm.study.tables.timeline import Timeline
from pyrossm.study.tables.writer import write_csv

__all__ = ["DataSection", "Description", "Table", "Timeline", "describe", "read_table", "write_csv"]
