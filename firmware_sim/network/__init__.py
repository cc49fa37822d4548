"""The nodes under test, their broker, and the faults of their links."""
