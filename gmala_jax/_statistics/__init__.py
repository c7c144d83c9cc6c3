"""From sums or series to error bars and warnings."""
