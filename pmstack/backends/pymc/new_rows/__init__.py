"""A model at new rows. Before it first predicts, fitted rows take the same path, as a check."""
