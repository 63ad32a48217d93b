"""Networks whose state is the number of customers in each queue."""
