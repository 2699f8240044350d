"""The plots, the page and the summary."""
