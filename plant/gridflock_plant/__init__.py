"""The grid: case readers, dynamics, disturbances and the emulator service."""
