"""Sharper regressions from a small data set and another study's published table."""

from cmlekit import datasets
from cmlekit.aggregate import AggregateData, read_summaries, summarize
from cmlekit.api import compare, compare_shifts, diagnose, fit
from cmlekit.comparison import Comparison, load
from cmlekit.diagnostics import Diagnostics
from cmlekit.errors import CMLEError, CMLEWarning
from cmlekit.planning.plan import Plan, plan
from cmlekit.planning.simulate import simulate
from cmlekit.printed import PrintedTable, read_printed
from cmlekit.read.tables import read_table
from cmlekit.results import Fit
from cmlekit.wide import read_wide
from cmlekit.widget import explore

__version__ = "0.1.0"
__all__ = [
    "AggregateData",
    "CMLEError",
    "CMLEWarning",
    "Comparison",
    "Diagnostics",
    "Fit",
    "Plan",
    "PrintedTable",
    "compare",
    "compare_shifts",
    "datasets",
    "diagnose",
    "explore",
    "fit",
    "load",
    "plan",
    "read_printed",
    "read_summaries",
    "read_table",
    "read_wide",
    "simulate",
    "summarize",
]
