"""The solution methods, the choice among them, and the final check."""
