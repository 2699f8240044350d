"""People who leave as soon as they can, and foresee the queues."""
