"""The period protocol between neighbouring nodes. It does no I/O and reads no clock."""
