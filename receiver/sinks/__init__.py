"""Where an upload's bytes go."""
