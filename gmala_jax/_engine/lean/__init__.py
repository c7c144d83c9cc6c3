"""A few chains, whose state, noise and sums stay on the host, so that little is compiled."""
