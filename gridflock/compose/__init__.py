"""A grid as a Docker Compose stack: its files, its services, and faults on its containers."""
