"""The variance benchmark of a device, which `gmala benchmark` runs."""
