"""Results as xarray datasets, and those datasets on disk. Everything shown is a view of them."""
