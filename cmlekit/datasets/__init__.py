"""The paper's two examples."""

from cmlekit.datasets.example import Example
from cmlekit.datasets.nlsy import load_nlsy
from cmlekit.datasets.osaka import load_osaka

__all__ = ["Example", "load_nlsy", "load_osaka"]
