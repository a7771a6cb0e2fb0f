"""Tables and plots of the labelled results. Users' text is always shown as text."""
