"""One module for each suite, whose `run(quick)` prints its table. Modules that start with _ serve them."""
