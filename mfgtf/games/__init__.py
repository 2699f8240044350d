"""The paper's games: agents follow a potential's characteristics, and carry their exact density."""
