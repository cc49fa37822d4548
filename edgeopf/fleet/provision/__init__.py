"""From a grid to the configs, credentials and service files of a deployment."""
