"""Reading and describing the input: tables, summaries and formulas."""
