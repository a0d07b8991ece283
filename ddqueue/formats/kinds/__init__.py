"""One reader for each kind of model file: `read(table, reader)` returns the model."""
