"""From a likelihood and a prior to chains, by NUTS in whitened coordinates."""
