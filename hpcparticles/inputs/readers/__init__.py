"""One module for each particle format. `dispatch` chooses among them."""
