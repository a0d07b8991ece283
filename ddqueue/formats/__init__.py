"""Bytes in and out: model files, chain files, results and checkpoints."""
