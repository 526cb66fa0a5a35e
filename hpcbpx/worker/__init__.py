"""What a worker does with an order."""
