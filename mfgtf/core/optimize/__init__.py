"""Optimizers: quasi-Newton methods on the host, and minibatch SOAP on the devices."""
