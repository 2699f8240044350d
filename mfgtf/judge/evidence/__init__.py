"""What the judges measure: costs on fresh agents, best responses, bounds and matches."""
