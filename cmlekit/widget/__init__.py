"""The `explore` panel."""
