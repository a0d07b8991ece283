"""What users describe: networks, factories, closed networks, events and matrices."""
