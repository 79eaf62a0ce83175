"""Gaussian messages, and the sum-product rule. The compiled kernel has a twin of all this."""
