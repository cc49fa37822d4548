"""What a run plays, and the files that state it."""
