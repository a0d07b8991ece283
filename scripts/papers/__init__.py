"""One module for each paper, whose `print_tables` reproduces its tables."""
