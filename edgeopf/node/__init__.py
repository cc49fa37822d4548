"""What runs on a device. Nothing here imports numpy or scipy."""
