"""Networks whose states, or those of each queue, can be listed."""
