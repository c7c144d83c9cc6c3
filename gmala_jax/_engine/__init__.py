"""Many chains: noise, the one loop over steps, groups and devices, and checkpoints."""
