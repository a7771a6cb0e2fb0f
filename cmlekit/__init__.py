"""Sharper regressions from a small data set and another study's published table."""

from cmlekit.aggregate import AggregateData, read_summaries, summarize
from cmlekit.api import compare, compare_shifts, diagnose, fit
from cmlekit.comparison import Comparison, load
from cmlekit.describe.tables import read_table
from cmlekit.diagnostics import Diagnostics
from cmlekit.errors import CMLEError, CMLEWarning
from cmlekit.results import Fit
from cmlekit.planning.plan import Plan, plan
from cmlekit.planning.simulate import simulate
