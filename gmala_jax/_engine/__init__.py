"""Many chains: noise, chunks, devices, streaming sums and checkpoints."""
