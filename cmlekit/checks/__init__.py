"""Can the fit be trusted? Each check gives a status, a figure and a message with a remedy."""
