"""The driver for SunSpec devices. It chooses its points by what a device implements."""
