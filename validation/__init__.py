"""Long simulations. Each module writes its table into the docs: `make validate`, `make figures`."""
