"""Floor plans, goals and exits, as people state them."""
