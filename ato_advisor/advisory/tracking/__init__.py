"""Track: raw reports go in; each train's position, speed, named state and trip come out."""
