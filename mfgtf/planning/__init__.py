"""Who goes where, found globally, and the potential that follows that plan."""
