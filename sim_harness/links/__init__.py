"""How the simulated railway reaches an advisor: in the same process, or through an MQTT broker."""
