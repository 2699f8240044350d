"""The stages of a run: plan, fit, polish, judge and write."""
