"""Tables, text and warnings: all that a person reads."""
