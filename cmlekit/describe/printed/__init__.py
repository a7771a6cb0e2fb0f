"""Tables as papers print them: variables down the side, and groups across the top."""
