"""What the user said: summaries, their grammar, formulas and the columns that they name."""
