"""From layers to images, and from results to layers."""
