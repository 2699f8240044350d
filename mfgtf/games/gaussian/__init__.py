"""The descent from a Gaussian flow with its tuned kernel, and the paper's recipe."""
