"""Real loads and meters. An agent imports this only when it is given a device file."""
