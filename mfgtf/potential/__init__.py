"""A neural potential Φ and its flow, which games, clouds and floors all serve."""
