"""The characteristics, by Runge-Kutta steps, and what agents pay along them."""
