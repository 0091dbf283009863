"""Edge-Preserving Projection as published by Chen, Kilmer and Hansen."""
