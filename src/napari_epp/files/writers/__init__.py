"""The formats that outputs are written in."""
