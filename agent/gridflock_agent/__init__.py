"""One bus: its control law, its MQTT shell and its devices. Needs no NumPy."""
