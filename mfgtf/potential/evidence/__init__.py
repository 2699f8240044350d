"""What fresh agents show of a potential."""
