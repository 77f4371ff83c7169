"""From users' files to checked values and results: the readers of `formats`, joined with the physics."""
