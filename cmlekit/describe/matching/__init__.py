"""From what a printed table says to the user's data: its columns, levels and subgroups."""
