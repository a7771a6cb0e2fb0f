"""Bytes and pages: file formats, and the cells of a table before anything is known of them."""
