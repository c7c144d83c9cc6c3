"""What this process has: versions, extras, devices and memory."""
