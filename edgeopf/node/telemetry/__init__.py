"""What a node tells the outside: its log, its status and its results."""
